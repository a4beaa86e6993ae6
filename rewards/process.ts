import { unlessAborted } from "../base/abort.ts";
import { messageOf } from "../base/errors.ts";
import type { RewardSettings } from "../configs/schema/method.ts";
import { CallTimeoutError, type Cluster, type Handle, withOptions } from "../runtime/mod.ts";
import { within } from "../runtime/time.ts";
import { type Answers, type Call, RewardActor } from "./actor.ts";
import type { ResponderSpec } from "./reward.ts";

/** A module may download a model as it loads. */
const LOAD_SECONDS = 600;

/** The process crashed or hung. That may be the fault of any call that was in flight. */
export interface Lost {
  readonly lost: string;
}

/** A responder's actor, which is replaced when it crashes or hangs. */
export class RewardProcess {
  readonly #inFlight = new Set<Promise<unknown>>();
  /** Settles when the last call that wants the process to itself is done. */
  #exclusive: Promise<unknown> = Promise.resolve();
  #actor!: Handle<RewardActor>;
  #isBroken = false;

  constructor(
    private readonly cluster: Cluster,
    private readonly args: [ResponderSpec, string | undefined],
    private readonly settings: RewardSettings,
    private readonly signal: AbortSignal,
  ) {}

  async start(): Promise<void> {
    const { cluster, args, settings: { concurrency, timeout_seconds }, signal } = this;
    const spawned = unlessAborted(cluster.spawn(RewardActor, { args, concurrency }), signal);
    const seconds = Math.max(LOAD_SECONDS, timeout_seconds);
    const actor = await within(seconds * 1000, spawned);
    if (!actor) {
      throw new Error(`${args[0].label} did not load in ${seconds} s. Raise reward.timeout_seconds.`);
    }
    this.#actor = actor;
    this.#isBroken = false;
  }

  async send(calls: readonly Call[]): Promise<Answers | Lost> {
    for (let awaited; awaited !== this.#exclusive;) await (awaited = this.#exclusive);
    return await (this.#isBroken ? this.sendAlone(calls) : this.#call(calls));
  }

  /** Waits for the calls in flight, which may have been paid for. A loss is then the fault of `calls`. */
  sendAlone(calls: readonly Call[]): Promise<Answers | Lost> {
    const answers = this.#exclusive.then(async () => {
      await this.idle();
      this.signal.throwIfAborted();
      if (this.#isBroken) {
        this.cluster.kill(this.#actor);
        await this.start();
      }
      return await this.#call(calls);
    });
    this.#exclusive = answers.catch(() => {});
    return answers;
  }

  /** Resolves when the calls that are in flight now have ended. */
  idle(): Promise<unknown> {
    return Promise.all(this.#inFlight);
  }

  #call(calls: readonly Call[]): Promise<Answers | Lost> {
    this.signal.throwIfAborted();
    const answers = withOptions(this.#actor, { timeoutMs: this.settings.timeout_seconds * 1000 }).answer(
      calls,
    )
      .catch((error: unknown): Lost => {
        this.#isBroken = true;
        return {
          lost: error instanceof CallTimeoutError
            ? `It gave no answer in ${this.settings.timeout_seconds} s (reward.timeout_seconds).`
            : messageOf(error).replace(/^The actor \S+ is dead: it/, "Its process"),
        };
      })
      .finally(() => this.#inFlight.delete(answers));
    this.#inFlight.add(answers);
    return answers;
  }
}
