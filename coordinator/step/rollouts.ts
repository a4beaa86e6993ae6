import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import { setTimeout as delay } from "node:timers/promises";
import { decodeGroup, decodeScores, encodeExample } from "../../actors/messages.ts";
import type { Rollout } from "../../actors/rollout.ts";
import { chunks, range } from "../../base/lists.ts";
import { deriveSeed } from "../../base/random.ts";
import { stopwatch } from "../../base/stopwatch.ts";
import { quote } from "../../base/text.ts";
import type { Group } from "../../policy/group.ts";
import type { WeightsRef } from "../../policy/kind.ts";
import { decodeEncodings, type EncoderInput, type Encoding } from "../../policy/nn/encoder/encoding.ts";
import { type Omissions, omissionsOf } from "../../policy/omissions.ts";
import {
  Task_Kind,
  type TaskResult,
  TaskResultSchema,
  TaskSchema,
  type Weights,
} from "../../proto/rollout_pb.ts";
import type { Example } from "../../ranking/example.ts";
import { type Prediction, predictionOf } from "../../ranking/metrics.ts";
import { completeRanking } from "../../ranking/order.ts";
import { type Pool, RemoteError } from "../../runtime/mod.ts";
import type { Plan } from "../plan.ts";
import { runId } from "../storage/identity.ts";
import type { Batch } from "./schedule.ts";

const NAMED_EXAMPLES = 3;
const DECLINE_PAUSE_MS = 200;

/** A step's groups, in the order of its examples. */
export interface Sampled {
  readonly batch: Batch;
  readonly groups: readonly Group[];
  /** The same as they travel, to be passed on to the learner untouched. */
  readonly encoded: { readonly examples: Uint8Array[]; readonly groups: Uint8Array[] };
  readonly staleness: number;
  /** The actors' wait for this step's tasks, the slowest one's switch of weights, and the rest. */
  readonly seconds: { readonly wait: number; readonly sync: number; readonly sample: number };
}

/** What the rollouts need of the learner. */
export interface WeightOwner {
  readonly address: string;
  weights(version: number): Weights;
  confirm(): Promise<void>;
}

interface Work {
  readonly kind: Task_Kind;
  readonly weights?: WeightsRef;
  readonly examples?: Uint8Array[];
  readonly seeds?: number[];
  readonly texts?: { parts: string[] }[];
}

/** Takes one example's answer out of its task's result. */
type Reader<T> = (result: TaskResult, example: Example, index: number) => T;

/** Cuts work into tasks for the rollout actors. The cuts depend on the config alone, never on who is there. */
export class Rollouts implements Disposable {
  readonly #pool: Pool<Rollout>;
  readonly #learner: WeightOwner;
  readonly #config: Plan["config"];
  readonly #run: string;
  readonly #disposal = new AbortController();
  readonly #signal: AbortSignal;
  #outstanding = 0;
  #encodingTasks = 0;
  #idle = stopwatch();

  constructor(
    pool: Pool<Rollout>,
    learner: WeightOwner,
    plan: Pick<Plan, "config" | "identity">,
    signal: AbortSignal,
    /** Told what share of a pass over examples has been answered. */
    private readonly onAnswered: (share: number) => void = () => {},
  ) {
    this.#pool = pool;
    this.#learner = learner;
    this.#config = plan.config;
    this.#run = runId(plan.identity);
    this.#signal = AbortSignal.any([signal, this.#disposal.signal]);
  }

  /**
   * Each batch's groups, in order. The caller learns from one before it asks for the next, and meanwhile
   * `train.max_staleness` later ones are sampled: never more, which is the back-pressure.
   */
  async *sample(batches: Iterable<Batch>): AsyncGenerator<Sampled> {
    const ahead: Promise<Sampled>[] = [];
    this.#idle();
    for (const batch of batches) {
      const sampled = this.sampleBatch(batch);
      // A failure is met when the batch's turn comes, if it ever does.
      sampled.catch(() => {});
      ahead.push(sampled);
      if (ahead.length > this.#config.train.max_staleness) yield await ahead.shift()!;
    }
    for (const sampled of ahead) yield await sampled;
  }

  /** One batch's groups, under the weights of its step. */
  async sampleBatch(batch: Batch): Promise<Sampled> {
    const { train, rollout } = this.#config;
    const wait = this.#outstanding === 0 ? this.#idle() : 0;
    const lap = stopwatch();
    // A fixed lag, rather than whatever is newest, keeps a run with overlap reproducible.
    const staleness = Math.min(train.max_staleness, batch.step - 1);
    const weights = this.#learner.weights(batch.step - 1 - staleness);
    const examples = batch.examples.map(encodeExample);
    const groups: Group[] = [];
    const results = await Promise.all(
      chunks(range(examples.length), rollout.prompts_per_task).map(async (slice, task) => {
        const own = slice.map((index) => batch.examples[index]);
        const result = await this.#submit(taskName(`rl step ${batch.step}`, task, own), {
          kind: Task_Kind.SAMPLE,
          weights,
          examples: slice.map((index) => examples[index]),
          seeds: slice.map((index) => deriveSeed(batch.seed, index)),
        });
        // Decoded on arrival, while other tasks are still being sampled.
        slice.forEach((index, at) => groups[index] = decodeGroup(result.groups[at], own[at]));
        return result;
      }),
    );
    const encoded = { examples, groups: results.flatMap(({ groups }) => groups) };
    const sync = Math.max(...results.map(({ syncSeconds }) => syncSeconds));
    return { batch, groups, encoded, staleness, seconds: { wait, sync, sample: Math.max(0, lap() - sync) } };
  }

  /** One greedy answer to each example. `purpose` names the tasks. */
  predict(purpose: string, weights: WeightsRef, examples: readonly Example[]): Promise<Prediction[]> {
    const read: Reader<Prediction> = ({ groups }, example, index) =>
      this.#prediction(decodeGroup(groups[index], example));
    return this.#evaluate(purpose, Task_Kind.GREEDY, weights, examples, read);
  }

  /** As {@link predict}, each with the whole pool in the model's order of preference, and those preferences. */
  complete(
    purpose: string,
    weights: WeightsRef,
    examples: readonly Example[],
  ): Promise<{ written: Prediction; ranking: string[]; preferences: Float32Array; omissions: Omissions }[]> {
    return this.#evaluate(purpose, Task_Kind.COMPLETE, weights, examples, (result, example, index) => {
      const group = decodeGroup(result.groups[index], example);
      const [written, preferences] = [this.#prediction(group), decodeScores(result.scores[index])];
      const ranking = completeRanking(example, written, preferences);
      return { written, ranking, preferences, omissions: omissionsOf(group, this.#config) };
    });
  }

  /** A score for each candidate, from what pretraining taught. */
  scorePools(purpose: string, weights: WeightsRef, examples: readonly Example[]): Promise<Float32Array[]> {
    const read: Reader<Float32Array> = ({ scores }, _, index) => decodeScores(scores[index]);
    return this.#evaluate(purpose, Task_Kind.SCORE_POOLS, weights, examples, read);
  }

  /** Runs the frozen encoder on each list of inputs, and hands over each result as it arrives. */
  encode(
    tasks: readonly (readonly EncoderInput[])[],
    receive: (task: number, encodings: Encoding[]) => Promise<void>,
  ): Promise<void> {
    return this.#feed(tasks, async (inputs, task) => {
      const work = { kind: Task_Kind.ENCODE, texts: inputs.map((parts) => ({ parts: [...parts] })) };
      const { encodings } = await this.#submit(`encoding task ${++this.#encodingTasks}`, work);
      await receive(task, decodeEncodings(encodings));
    });
  }

  /** Withdraws the tasks that are still out. */
  [Symbol.dispose](): void {
    this.#disposal.abort();
  }

  #prediction({ completions }: Group): Prediction {
    return predictionOf(completions[0].answer, this.#config.prompt.format);
  }

  async #evaluate<T>(
    purpose: string,
    kind: Task_Kind,
    weights: WeightsRef,
    examples: readonly Example[],
    read: Reader<T>,
  ): Promise<T[]> {
    // With one completion a prompt, a task decodes as many at once as a sampling task does.
    const { prompts_per_task, group_size } = this.#config.rollout;
    const answers: T[][] = [];
    let answered = 0;
    await this.#feed(chunks(examples, prompts_per_task * group_size), async (slice, task) => {
      const work = { kind, weights, examples: slice.map(encodeExample) };
      const result = await this.#submit(taskName(purpose, task, slice), work);
      answers[task] = slice.map((example, index) => read(result, example, index));
      this.onAnswered((answered += slice.length) / examples.length);
    });
    return answers.flat();
  }

  /** Keeps enough of `tasks` in flight for every actor, and no more. */
  async #feed<T>(tasks: readonly T[], run: (task: T, index: number) => Promise<void>): Promise<void> {
    const unclaimed = tasks.entries();
    const feed = async (): Promise<void> => {
      for (const [index, task] of unclaimed) await run(task, index);
    };
    await Promise.all(range(8 + 2 * this.#pool.members().length).map(feed));
  }

  /** The pool retries a task whose actor died. This retries one that a live actor declined, as for lack of weights. */
  async #submit(id: string, work: Work): Promise<TaskResult> {
    const { cluster, train } = this.#config;
    this.#outstanding++;
    try {
      for (let attempt = 1;; attempt++) {
        const task = create(TaskSchema, { ...work, run: this.#run, learner: this.#learner.address });
        const name = attempt === 1 ? id : `${id}, try ${attempt}`;
        const reply = await this.#pool.submit({ id: name, signal: this.#signal }).run(
          toBinary(TaskSchema, task),
        );
        const result = fromBinary(TaskResultSchema, reply);
        if (!result.declined) return result;
        await this.#learner.confirm();
        // With overlap, the learner may be too busy to send weights for that many steps.
        if (attempt > cluster.max_attempts + train.max_staleness) {
          throw new Error(`${id}: ${result.declined}`);
        }
        await delay(DECLINE_PAUSE_MS * attempt);
      }
    } catch (error) {
      throw error instanceof RemoteError
        ? new Error(`${id} failed: ${error.message}`, { cause: error })
        : error;
    } finally {
      if (--this.#outstanding === 0) this.#idle();
    }
  }
}

/** Says enough for the user to find the example, should the task keep killing actors. */
function taskName(purpose: string, index: number, examples: readonly Example[]): string {
  const ids = examples.slice(0, NAMED_EXAMPLES).map(({ id }) => quote(id)).join(", ");
  const more = examples.length > NAMED_EXAMPLES ? ` and ${examples.length - NAMED_EXAMPLES} more` : "";
  return `${purpose} task ${index + 1} (examples ${ids}${more})`;
}
