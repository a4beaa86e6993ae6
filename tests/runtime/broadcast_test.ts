import assert from "node:assert/strict";
import { create, toBinary } from "@bufbuild/protobuf";
import { connect } from "@nats-io/transport-node";
import { join } from "node:path";
import { ChunkSchema } from "../../proto/runtime_pb.ts";
import { checksumOf, Cluster, startNats } from "../../runtime/mod.ts";
import { randomBytes, until } from "../support/runtime.ts";
import { scratch } from "../support/scratch.ts";
import { Probe } from "./actors.ts";

Deno.test("the checksum is CRC-32", () => {
  assert.equal(checksumOf(new TextEncoder().encode("123456789")), "cbf43926");
  assert.equal(checksumOf(new Uint8Array()), "00000000");
});

Deno.test("a broadcast", async (t) => {
  await using server = await startNats();
  await using cluster = await Cluster.connect(server.address);
  using receiver = await cluster.subscribe("news");
  const probe = await cluster.spawn(Probe, { name: "probe" });

  await t.step("arrives whole at any size, and the last one sent is kept", async () => {
    for (const [version, size] of [[5, 0], [4, 1], [3, 512 * 1024], [2, 512 * 1024 + 1]]) {
      const bytes = randomBytes(size);
      const sent = await cluster.broadcast("news", version, bytes);
      assert.deepEqual(await receiver.take(version), { ...sent, bytes });
    }
    await cluster.broadcast("news", 8, randomBytes(10));
    assert.equal(await receiver.take(7), undefined);
    assert.equal((await receiver.take(8))?.version, 8);
  });

  await t.step("reaches an actor while it computes, also when larger than NATS would buffer", async () => {
    using folder = scratch();
    const gate = join(folder.dir, "gate");
    const blocking = probe.blockUntil(gate);
    await until(() => cluster.actors()[0].report.blocked === gate);
    const size = 80_000_000;
    const { checksum } = await cluster.broadcast("news", 9, randomBytes(size));
    await Deno.writeTextFile(gate, "");
    await blocking;
    assert.deepEqual(await probe.take(9), { size, checksum });
  });

  await t.step("can come from an actor", async () => {
    using replies = await cluster.subscribe("replies");
    const bytes = randomBytes(1_500_000);
    await probe.publish(1, bytes);
    assert.deepEqual((await replies.take(1))?.bytes, bytes);
  });

  await t.step("that has a gap, is damaged or breaks off is a miss, never a part", async () => {
    const nats = await connect({ servers: server.address.servers, token: server.address.token });
    const checksum = checksumOf(Uint8Array.of(1, 2, 3));
    const send = async (version: number, pieces: [offset: number, byte: number][]) => {
      for (const [offset, byte] of pieces) {
        const chunk = {
          transfer: `t${version}`,
          version,
          checksum,
          size: 3,
          offset,
          bytes: Uint8Array.of(byte),
        };
        nats.publish("fgrpo.broadcast.news", toBinary(ChunkSchema, create(ChunkSchema, chunk)));
      }
      await nats.flush();
      return await receiver.take(version);
    };
    assert.equal(await send(20, [[0, 1], [2, 3]]), undefined);
    assert.equal(await send(21, [[0, 1], [1, 9], [2, 3]]), undefined);
    assert.equal(await send(22, [[0, 1], [1, 2]]), undefined);
    assert.deepEqual((await send(23, [[0, 1], [1, 2], [2, 3]]))?.bytes, Uint8Array.of(1, 2, 3));
    await nats.close();
  });

  await t.step("does not hang when a receiver or NATS dies midway", async () => {
    const bytes = new Uint8Array(40_000_000);
    const sending = cluster.broadcast("news", 30, bytes);
    cluster.kill(probe);
    await sending;
    assert.equal((await receiver.take(30))?.bytes.length, bytes.length);
    const doomed = cluster.broadcast("news", 31, bytes);
    Deno.kill(server.pid, "SIGKILL");
    await doomed;
    assert.equal(await receiver.take(31), undefined);
  });
});
