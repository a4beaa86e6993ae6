import assert from "node:assert/strict";
import { create } from "@bufbuild/protobuf";
import { Buffer } from "node:buffer";
import { LearnerActor } from "../../actors/classes.ts";
import { encodeExample } from "../../actors/messages.ts";
import { pullWeights, TransferError } from "../../actors/weight_source.ts";
import { loadConfig } from "../../coordinator/config.ts";
import { loadDataset } from "../../data/dataset.ts";
import { describePolicy } from "../../policy/kinds.ts";
import { Learner } from "../../proto/learner_pb.ts";
import { WeightsSchema } from "../../proto/rollout_pb.ts";
import { connectGrpc, GrpcStatus } from "../../runtime/grpc/client.ts";
import { implement, serveGrpc } from "../../runtime/grpc/server.ts";
import { checksumOf, Cluster, generateToken } from "../../runtime/mod.ts";
import { SMOKE } from "../support/launcher.ts";
import { scratch } from "../support/scratch.ts";

const token = generateToken();
const pulled = (...args: Parameters<typeof pullWeights>) => Array.fromAsync(pullWeights(...args));

Deno.test("the learner", async (t) => {
  using folder = scratch();
  const config = await loadConfig(SMOKE, ["model.width=16", "model.layers=1"]);
  const dataset = await loadDataset(config.data);
  await using cluster = await Cluster.start();
  const setup = {
    spec: await describePolicy(config, dataset),
    compute: { backend: "cpu" as const },
    listen: { host: "127.0.0.1", port: 0, token },
    weightsDir: folder.dir,
  };
  const actor = await cluster.spawn(LearnerActor, { args: [setup] });
  const address = `127.0.0.1:${(await actor.locate()).port}`;
  using learner = connectGrpc(Learner, { address, token });
  const examples = dataset.train.slice(0, 4).map(encodeExample);
  const step = (step: number) =>
    learner.step({ id: { stage: "pretrain", step }, examples, learningRate: 0.01 });

  await t.step("answers nobody without the token, and takes no step before it has a state", async () => {
    using stranger = connectGrpc(Learner, { address });
    await assert.rejects(stranger.restore({}), { code: GrpcStatus.UNAUTHENTICATED });
    await assert.rejects(step(1), { code: GrpcStatus.FAILED_PRECONDITION });
  });

  await t.step("drops a repeated step, and refuses one out of order", async () => {
    await learner.restore({});
    await learner.begin({ stage: "pretrain" });
    const before = await learner.keep({});
    const first = await step(1);
    const after = await learner.keep({});
    assert.notEqual(after.checksum, before.checksum);
    assert.deepEqual(await Promise.all([step(1), step(1)]), [first, first]);
    await assert.rejects(step(3), /step 3 cannot follow pretrain step 1/);
    assert.equal((await learner.keep({})).checksum, after.checksum);
  });

  await t.step("hands out kept weights, and no other file", async () => {
    const kept = await learner.keep({});
    const options = { address, token, idleTimeoutMs: 60_000 };
    assert.deepEqual(
      new Uint8Array(Buffer.concat(await pulled(kept, options))),
      Deno.readFileSync(`${folder.dir}/${kept.checksum}.safetensors`),
    );
    await assert.rejects(pulled({ ...kept, checksum: `./${kept.checksum}` }, options), /not a checksum/);
  });
});

Deno.test("a pull that ends early, is damaged, stalls or loses its server fails by name", async () => {
  const bytes = Uint8Array.of(1, 2, 3, 4);
  const weights = create(WeightsSchema, { version: 7, checksum: checksumOf(bytes) });
  for (const fault of ["ends", "damaged", "stalls", "dies"]) {
    const service = implement({ ...Learner, methods: [Learner.method.pullWeights] }, {
      async *pullWeights(_, { signal }) {
        yield { totalBytes: 4n, data: bytes.subarray(0, 2) };
        if (fault === "damaged") yield { totalBytes: 4n, data: Uint8Array.of(3, 5) };
        if (fault === "dies") void server[Symbol.asyncDispose]();
        if (fault === "stalls" || fault === "dies") {
          await new Promise((resolve) => signal.addEventListener("abort", resolve));
        }
      },
    } as never);
    await using server = await serveGrpc({ host: "127.0.0.1", port: 0, token, services: [service] });
    const pull = pulled(weights, {
      address: server.address,
      token,
      idleTimeoutMs: fault === "stalls" ? 300 : 60_000,
    });
    await assert.rejects(
      pull,
      (error: Error) => error instanceof TransferError && /version 7/.test(error.message),
    );
  }
});
