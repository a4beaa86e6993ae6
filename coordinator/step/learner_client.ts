import { setTimeout as delay } from "node:timers/promises";
import type { Learner as LearnerActor } from "../../actors/learner.ts";
import { encodeExample } from "../../actors/messages.ts";
import { InputError, messageOf } from "../../base/errors.ts";
import { chunks } from "../../base/lists.ts";
import { deriveSeed } from "../../base/random.ts";
import type { WeightsRef } from "../../policy/kind.ts";
import { Learner, type LearnerState, type StepReply } from "../../proto/learner_pb.ts";
import type { Weights } from "../../proto/rollout_pb.ts";
import type { Example } from "../../ranking/example.ts";
import type { TrainingStage } from "../../ranking/stages.ts";
import { connectGrpc, type GrpcClient, GrpcError, GrpcStatus } from "../../runtime/grpc/client.ts";
import { type Handle, withOptions } from "../../runtime/mod.ts";
import { addressOf } from "../cluster/access.ts";
import type { Plan } from "../plan.ts";
import type { Checkpoint } from "../storage/checkpoints.ts";
import type { Batch } from "./schedule.ts";
import type { Scored } from "./scoring.ts";

const RETRY_MS = 100;
/** How often a learner that is known to be up may fail to answer. */
const MAX_MISSES = 30;

/** The learner was restarted and has lost its state: the run must go back to a checkpoint. */
export class LearnerLostError extends Error {
  override name = "LearnerLostError";
}

type Client = GrpcClient<typeof Learner>;
type Method = Exclude<keyof typeof Learner.method, "pullWeights">;
type Reply<M extends Method> = Awaited<ReturnType<Client[M]>>;

/**
 * The learner as the stages see it. Its calls go over gRPC, so the runtime does not retry them. This does, after finding
 * the learner's present port; the learner de-duplicates steps by their id, and its other calls are idempotent.
 */
export class LearnerClient implements Disposable {
  readonly #actor: Handle<LearnerActor>;
  readonly #plan: Plan;
  readonly #signal: AbortSignal;
  readonly #failure: AbortSignal;
  #connection?: { client: Client; address: string; restarts: number };
  #published: readonly Weights[] = [];
  #isStepping = false;

  /** `signal` ends all calls but a step under way and a checkpoint, which only `failure` ends. */
  constructor(actor: Handle<LearnerActor>, plan: Plan, signal: AbortSignal, failure: AbortSignal) {
    this.#actor = withOptions(actor, { signal, maxRetries: Infinity });
    this.#failure = failure;
    this.#plan = plan;
    this.#signal = signal;
  }

  get address(): string {
    return this.#connection?.address ?? "";
  }

  /** Whether every step that was begun is known to have ended. */
  get isSettled(): boolean {
    return !this.#isStepping;
  }

  /** The weights after `version` RL steps, which must be within the staleness of the latest. */
  weights(version: number): Weights {
    const found = this.#published.find((weights) => weights.version === version);
    if (!found) throw new Error(`The learner does not hold weights version ${version}.`);
    return found;
  }

  async restore(checkpoint?: Checkpoint): Promise<void> {
    const request = { dir: checkpoint?.dir, last: checkpoint?.state.position };
    this.#note(await this.#call("load its state", "restore", request));
  }

  /** Waits until the learner is free. @throws LearnerLostError */
  async confirm(): Promise<void> {
    await this.#call("answer", "getState", {});
  }

  /** @param step How many steps of the stage came before, if this is a later round of it. */
  async begin(stage: TrainingStage, from?: WeightsRef, step = 0): Promise<void> {
    this.#note(await this.#call(`begin ${stage}`, "begin", { stage, from, step }));
  }

  /** A supervised step. */
  step(batch: Batch): Promise<StepReply> {
    return this.#step(batch, batch.examples.map(encodeExample), []);
  }

  reinforce({ batch, encoded, scores }: Scored): Promise<StepReply> {
    const groups = scores.map(({ advantages }, index) => ({
      group: encoded.groups[index],
      slateAdvantages: advantages.map(({ slate }) => slate),
      rankAdvantages: advantages.map(({ rank }) => rank),
    }));
    return this.#step(batch, encoded.examples, groups);
  }

  /** The present stage's loss on the validation split. Its targets are the same each time, so losses compare. */
  async validationLoss(validation: readonly Example[]): Promise<number> {
    const { config } = this.#plan;
    let total = 0;
    for (const [index, slice] of chunks(validation, config.warm_start.batch_size).entries()) {
      const seed = deriveSeed(config.seed, "validation", index);
      const { loss } = await this.#call("validate", "measureLoss", {
        examples: slice.map(encodeExample),
        seed,
      });
      total += loss * slice.length;
    }
    return total / validation.length;
  }

  /** Stores the present weights, or those of the folder `model`. */
  async keep(model?: string): Promise<WeightsRef> {
    const { version, checksum } = await this.#call("store weights", "keep", { model });
    return { version, checksum };
  }

  async saveState(dir: string): Promise<void> {
    await this.#call("write a checkpoint", "saveState", { dir }, this.#failure);
  }

  async saveModel(weights: WeightsRef | undefined, dir: string): Promise<void> {
    await this.#call("write the model", "saveModel", { weights, dir });
  }

  [Symbol.dispose](): void {
    this.#connection?.client[Symbol.dispose]();
  }

  async #step(
    { stage, step, seed, learningRate }: Batch,
    examples: Uint8Array[],
    groups: { group: Uint8Array; slateAdvantages: number[]; rankAdvantages: number[] }[],
  ): Promise<StepReply> {
    this.#signal.throwIfAborted();
    const request = { id: { stage, step }, seed, learningRate, examples, groups };
    this.#isStepping = true;
    const reply = await this.#call(`take ${stage} step ${step}`, "step", request, this.#failure);
    this.#isStepping = false;
    this.#note(reply.state);
    return reply;
  }

  #note(state?: LearnerState): void {
    this.#published = state?.published ?? [];
  }

  async #call<M extends Method>(
    purpose: string,
    method: M,
    request: Parameters<Client[M]>[0],
    signal: AbortSignal = this.#signal,
  ): Promise<Reply<M>> {
    let connection = this.#connection ?? await this.#connect();
    for (let misses = 1;; misses++) {
      try {
        return await connection.client[method](request as never, { signal }) as Reply<M>;
      } catch (error) {
        signal.throwIfAborted();
        if (!isBrokenLink(error) || misses > MAX_MISSES) throw explain(error, purpose, connection.address);
      }
      await delay(RETRY_MS);
      const { restarts } = connection;
      connection = await this.#connect();
      if (connection.restarts !== restarts) misses = 0;
    }
  }

  /** Waits while the learner restarts. */
  async #connect(): Promise<{ client: Client; address: string; restarts: number }> {
    const { advertised, credentials } = this.#plan.access;
    const { port, restarts } = await this.#actor.locate();
    const address = addressOf(advertised, port);
    this.#connection?.client[Symbol.dispose]();
    const client = connectGrpc(Learner, { address, ...credentials });
    return this.#connection = { client, address, restarts };
  }
}

function isBrokenLink(error: unknown): boolean {
  return error instanceof GrpcError &&
    (error.code === GrpcStatus.UNAVAILABLE || error.code === GrpcStatus.CANCELLED);
}

function explain(error: unknown, purpose: string, address: string): Error {
  const code = error instanceof GrpcError ? error.code : undefined;
  if (code === GrpcStatus.FAILED_PRECONDITION) return new LearnerLostError("The learner has lost its state.");
  if (code === GrpcStatus.INVALID_ARGUMENT) return new InputError(messageOf(error));
  if (!isBrokenLink(error)) return new Error(`The learner could not ${purpose}: ${messageOf(error)}`);
  return new Error(
    `The learner is up but cannot be reached at ${address}. Check cluster.advertise, and that any certificate ` +
      `names it. ${messageOf(error)}`,
  );
}
