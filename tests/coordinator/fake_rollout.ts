import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import { setTimeout as sleep } from "node:timers/promises";
import { decodeExample, encodeGroup } from "../../actors/messages.ts";
import { TaskResultSchema, TaskSchema } from "../../proto/rollout_pb.ts";

/** Answers each example with its id and the weights' version. The id may also tell it to misbehave. */
export class FakeRollout {
  static readonly module = import.meta.url;

  async run(bytes: Uint8Array) {
    const task = fromBinary(TaskSchema, bytes);
    const examples = task.examples.map(decodeExample);
    const has = (id: string) => examples.some((example) => example.id === id);
    if (has("poison")) Deno.kill(Deno.pid, "SIGKILL");
    if (has("faulty")) throw new Error("out of memory");
    await sleep(task.seeds[0] % 30);
    const groups = examples.map((example) => {
      const [tokens, logProbs, phases] = [new Int32Array(), new Float32Array(), new Uint8Array()];
      const completion = {
        text: `${example.id} at ${task.weights!.version}`,
        answer: {},
        tokens,
        logProbs,
        phases,
      };
      return encodeGroup({ example, prompt: { tokens, shortened: false }, completions: [completion] });
    });
    return toBinary(
      TaskResultSchema,
      create(TaskResultSchema, has("cut off") ? { declined: "no weights" } : { groups }),
    );
  }
}
