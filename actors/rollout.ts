import { create, fromBinary, type MessageInitShape, toBinary } from "@bufbuild/protobuf";
import { stopwatch } from "../base/stopwatch.ts";
import { openBackend } from "../compute/open.ts";
import { openPolicy } from "../policy/open.ts";
import type { Policy } from "../policy/policy.ts";
import { type Task, Task_Kind, TaskResultSchema, TaskSchema, type Weights } from "../proto/rollout_pb.ts";
import { byScore } from "../ranking/order.ts";
import { actorContext } from "../runtime/context.ts";
import { blockEncoder, decodeExample, encodeGroup } from "./messages.ts";
import type { ActorReport, RolloutSetup } from "./setup.ts";
import { TransferError, WeightSource } from "./weight_source.ts";

type Result = Omit<MessageInitShape<typeof TaskResultSchema>, "$typeName">;

/** Runs tasks on one device, each under exactly the weights that it names. */
export class Rollout {
  static readonly module = import.meta.url;
  readonly #setup: RolloutSetup;
  readonly #source: WeightSource;
  #policy!: Policy;
  #held?: Weights;

  constructor(setup: RolloutSetup) {
    this.#setup = setup;
    this.#source = new WeightSource(setup.spec.config.train.max_staleness);
  }

  async start(): Promise<void> {
    const backend = await openBackend(this.#setup.compute);
    this.#policy = await openPolicy(this.#setup.spec, backend);
    actorContext().report({ backend: backend.name, device: backend.device } satisfies ActorReport);
  }

  /** Takes an encoded `Task` and gives an encoded `TaskResult`. */
  async run(task: Uint8Array): Promise<Uint8Array> {
    const result = await this.#run(fromBinary(TaskSchema, task)).catch((error) => {
      if (!(error instanceof TransferError)) throw error;
      return { declined: `${actorContext().name} ${error.message}` };
    });
    return toBinary(TaskResultSchema, create(TaskResultSchema, result));
  }

  async #run(task: Task): Promise<Result> {
    if (task.run !== this.#setup.run) return { declined: `${actorContext().name} belongs to another run` };
    const lap = stopwatch();
    await this.#switchWeights(task);
    const syncSeconds = lap();
    return { ...await this.#work(task), syncSeconds, workSeconds: lap() };
  }

  async #switchWeights({ weights, learner }: Task): Promise<void> {
    if (!weights) throw new Error("A task must name its weights.");
    if (weights.version !== this.#held?.version || weights.checksum !== this.#held.checksum) {
      const { credentials, spec } = this.#setup;
      const patienceMs = 3000 * spec.config.cluster.dead_after_seconds;
      await this.#policy.importWeights(
        await this.#source.fetch(weights, { ...credentials, address: learner, patienceMs }),
      );
      this.#held = weights;
      actorContext().report(
        { weightsVersion: weights.version, weightsChecksum: weights.checksum } satisfies ActorReport,
      );
    }
  }

  async #work({ kind, seeds, examples: encoded }: Task): Promise<Result> {
    const examples = encoded.map(decodeExample);
    if (kind === Task_Kind.SCORE_POOLS) {
      const rankings = (await this.#policy.scorePools(examples)).map((scores, i) =>
        byScore(examples[i], scores)
      );
      return {
        rankings: rankings.map((ids, index) =>
          blockEncoder(examples[index])(ids.map((name) => ({ name, inPool: true })))
        ),
      };
    }
    const groups = kind === Task_Kind.GREEDY
      ? await this.#policy.greedy(examples)
      : await this.#policy.sample(examples.map((example, index) => ({ example, seed: seeds[index] })));
    return { groups: groups.map(encodeGroup) };
  }
}
