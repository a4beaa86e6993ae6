import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import { setTimeout as sleep } from "node:timers/promises";
import { range } from "../../base/lists.ts";
import { TaskResultSchema, TaskSchema } from "../../proto/rollout_pb.ts";
import { ActorServer } from "../../runtime/actor_server.ts";
import { ObjectExecutor } from "../../runtime/calls/executor.ts";
import { Link, type LinkSettings } from "../../runtime/nats/link.ts";
import { Transport } from "../../runtime/transport.ts";

/**
 * Simulated rollout actors, many in one process. Each has what a real one has towards NATS: a connection, heartbeats
 * and a place in the pool. It "samples" by waiting, and answers with a group that was made beforehand.
 */
export class Crowd {
  static readonly module = import.meta.url;

  constructor(
    private readonly settings: LinkSettings,
    private readonly group: Uint8Array,
    private readonly delayMs: number,
  ) {}

  async join(pool: string, count: number): Promise<void> {
    const run = (task: Uint8Array): Promise<Uint8Array> => this.#run(task);
    for (const index of range(count)) {
      const link = await Link.open(this.settings);
      const identity = { name: `simulated-${index}`, instance: link.id, role: pool, pool, restarts: 0 };
      new ActorServer(identity, new Transport(link)).serve(new ObjectExecutor({ run }, 1), 1);
      await link.flush();
    }
  }

  async #run(task: Uint8Array): Promise<Uint8Array> {
    const groups = fromBinary(TaskSchema, task).examples.map(() => this.group);
    await sleep(this.delayMs * groups.length);
    return toBinary(TaskResultSchema, create(TaskResultSchema, { groups }));
  }
}
