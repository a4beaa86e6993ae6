import assert from "node:assert/strict";
import { join } from "node:path";
import { create, toBinary } from "@bufbuild/protobuf";
import { PROTOCOL } from "../../actors/messages.ts";
import { RECEPTION } from "../../coordinator/admission.ts";
import { AdmissionSchema } from "../../proto/rollout_pb.ts";
import { Cluster } from "../../runtime/mod.ts";
import { fgrpo } from "../support/cli.ts";
import { Background, Launcher } from "../support/launcher.ts";
import { scratchFolder, tinyModel } from "../support/models.ts";
import { makeCertificates } from "../support/runtime.ts";
import { scratch } from "../support/scratch.ts";

Deno.test("join is refused where no run is going on, and by a run of another protocol", async () => {
  await using cluster = await Cluster.start();
  const attempt = () =>
    fgrpo(["join", "--nats", cluster.address.servers[0]], { env: { FGRPO_TOKEN: cluster.address.token! } });
  assert.match((await attempt()).stderr, /No run named "fgrpo"/);
  const admit = () => toBinary(AdmissionSchema, create(AdmissionSchema, { protocol: PROTOCOL + 1 }));
  await cluster.expose({ admit }, { name: RECEPTION });
  const { code, stderr } = await attempt();
  assert.equal(code, 2);
  assert.match(stderr, /protocol 2 and this host 1/);
});

Deno.test("over TLS, a host joins with a copy of the base model, is refused with another, and may leave", async () => {
  using folder = scratch();
  using copy = scratchFolder(tinyModel("qwen3"));
  const { ca, cert, key } = makeCertificates(folder.dir);
  const tokenFile = folder.write("a-token-of-the-users-own\r\n", "secret");
  const settings = {
    ...{ "model.path": tinyModel("qwen3"), "pretrain.steps": 0, "warm_start.steps": 0, "train.steps": 3 },
    ...{
      "rollout.actors": 1,
      "rollout.grammar": true,
      "rollout.group_size": 2,
      "reward.slate_cap": 2,
      "reward.rank_cap": 1,
    },
    ...{ "data.max_validation": 2, "data.max_test": 2 },
    ...{
      "cluster.tls_cert": cert,
      "cluster.tls_key": key,
      "cluster.tls_ca": ca,
      "cluster.token_file": tokenFile,
    },
  };
  await using run = new Launcher(join(folder.dir, "run"), { settings, holdAt: 1 });
  await run.advanceTo(1);
  const joining = ["join", "--nats", run.contact.nats[0], "--ca", ca, "--token-file", tokenFile, "--model"];

  assert.equal((await fgrpo(["status", "--address", run.contact.address])).code, 1);
  assert.equal((await fgrpo(["status", "--address", run.contact.address, "--ca", ca])).code, 0);
  const other = await fgrpo([...joining, tinyModel("llama")]);
  assert.equal(other.code, 2, other.stderr);
  assert.match(other.stderr, /model/);

  await using guest = new Background([...joining, copy.path]);
  await run.status(({ actors }) => actors.filter(({ state }) => state === "alive").length === 3);
  await run.advanceTo(2);
  guest.kill("SIGINT");
  assert.match((await guest.ends(0)).stderr, /Left the run/);
  await run.finish();
});
