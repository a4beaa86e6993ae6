import { createHash } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import type { RewardSettings } from "../configs/schema/method.ts";
import type { Answers, Call } from "./actor.ts";
import { type Failure, RewardError } from "./failure.ts";
import type { RewardProcess } from "./process.ts";
import type { Results } from "./results.ts";
import type { AskOptions, Client, ResponderSpec } from "./reward.ts";

/** The pause before the first retry. It doubles with each further one. */
const FIRST_PAUSE_MS = 125;
const LONGEST_PAUSE_MS = 60_000;
/** A server that asks for a longer pause is out of quota, which the user should hear of. */
const LONGEST_RETRY_AFTER_MS = 600_000;
const LARGEST_BATCH = 64;
/** This many different errors are shown when they first occur. */
const MOST_WARNINGS = 5;

interface Waiting extends Call, PromiseWithResolvers<unknown> {}

export interface ClientContext {
  readonly settings: RewardSettings;
  readonly results: Results;
  readonly signal: AbortSignal;
  warn(message: string): void;
}

/** Makes each call once, with at most `reward.concurrency` in flight, and retries those that fail. */
export class RewardClient<Request, Reply> implements Client<Request, Reply> {
  readonly #queue: Waiting[] = [];
  readonly #pending = new Map<string, Promise<unknown>>();
  readonly #warned = new Set<string>();
  /** Errors that have outlasted all retries once. Waiting for them again would slow every step. */
  readonly #persistent = new Set<string>();
  /** The latest request that has a reply. */
  #answered?: Request;
  #workers = 0;
  #batchSize = 1;
  #pausedUntil = 0;

  constructor(
    private readonly spec: ResponderSpec,
    private readonly process: RewardProcess,
    private readonly context: ClientContext,
  ) {}

  async ask(request: Request, { purpose, key: own = JSON.stringify(request) }: AskOptions): Promise<Reply> {
    const { results } = this.context;
    const key = createHash("sha256").update(`${this.spec.fingerprint}\0${own}`).digest("base64url").slice(
      0,
      22,
    );
    if (!results.has(key) && !this.#pending.has(key)) {
      const reply = this.#enqueue({ request, stored: { key, by: results.by, for: purpose } });
      this.#pending.set(key, reply.finally(() => this.#pending.delete(key)));
    }
    await this.#pending.get(key);
    this.#answered = request;
    return results.get(key) as Reply;
  }

  /** A call that costs nothing, and so is neither stored nor retried. */
  send(request: Request): Promise<unknown> {
    return this.#enqueue({ request });
  }

  /** Whether the reward still works, by repeating one call that it has answered. */
  async isUp(): Promise<boolean> {
    if (this.#answered === undefined) return false;
    return await this.send(this.#answered).then(() => true, () => false);
  }

  #enqueue(call: Call): Promise<unknown> {
    const waiting = { ...call, ...Promise.withResolvers() };
    // The calls that are asked for together are queued first, so that they can be batched.
    if (this.#queue.push(waiting) === 1) queueMicrotask(() => this.#dispatch());
    return waiting.promise;
  }

  #dispatch(): void {
    for (
      let free;
      this.#queue.length > 0 && (free = this.context.settings.concurrency - this.#workers) > 0;
    ) {
      const batch = this.#queue.splice(0, Math.min(this.#batchSize, Math.ceil(this.#queue.length / free)));
      this.#workers++;
      this.#work(batch).catch((error) => batch.forEach(({ reject }) => reject(error))).finally(() => {
        this.#workers--;
        this.#dispatch();
      });
    }
  }

  /** A call keeps its place among those in flight while it backs off, so a server in trouble gets fewer. */
  async #work(batch: readonly Waiting[]): Promise<void> {
    const answers = await this.#attempt(batch);
    if ("lost" in answers) {
      for (const call of batch) await this.#repeatAlone(call, answers.lost);
      return;
    }
    const rest = batch.slice(answers.replies.length);
    const failed = answers.failure && rest.shift()!;
    this.#queue.unshift(...rest);
    if (failed) await this.#retry(failed, answers.failure!);
  }

  async #retry(call: Waiting, first: Failure): Promise<void> {
    const { settings: { retries }, signal } = this.context;
    let failure: Failure | undefined = first;
    for (let retry = 0; failure; retry++) {
      const { message, trace = message, retryAfterMs = 0 } = failure;
      if (!call.stored || retryAfterMs > LONGEST_RETRY_AFTER_MS) return this.#fail(call, failure);
      if (retry === retries) this.#persistent.add(message);
      if (retry === retries || retry === 0 && this.#persistent.has(message)) return this.#fail(call, failure);
      this.#warn(message, trace);
      await sleep(Math.min(LONGEST_PAUSE_MS, FIRST_PAUSE_MS * 2 ** retry), undefined, { signal });
      const answers = await this.#attempt([call]);
      if ("lost" in answers) return await this.#repeatAlone(call, answers.lost);
      failure = answers.failure;
    }
  }

  async #repeatAlone(call: Waiting, cause: string): Promise<void> {
    this.#warn(cause, cause);
    const { results } = this.context;
    await this.process.idle();
    results.refresh();
    if (call.stored && results.has(call.stored.key)) return call.resolve(undefined);
    const answers = await this.#attempt([call], "sendAlone");
    if ("lost" in answers) this.#fail(call, { message: answers.lost, isOutage: true });
    else if (answers.failure) await this.#retry(call, answers.failure);
  }

  /** Sends the calls once, and settles those that get a reply. */
  async #attempt(
    calls: readonly Waiting[],
    method: "send" | "sendAlone" = "send",
  ): ReturnType<RewardProcess["send"]> {
    const { results, signal } = this.context;
    for (let ms; (ms = this.#pausedUntil - performance.now()) > 0;) await sleep(ms, undefined, { signal });
    const answers = await this.process[method](calls.map(({ request, stored }) => ({ request, stored })));
    if ("lost" in answers) return answers;
    this.#pace(answers);
    answers.replies.forEach((reply, index) => {
      const { stored, resolve } = calls[index];
      if (stored) results.add({ ...stored, reply });
      resolve(reply);
    });
    return answers;
  }

  /** `Retry-After` speaks of the server, so it holds back every call. */
  #pace({ capacity, failure: { retryAfterMs = 0 } = { message: "" } }: Answers): void {
    this.#batchSize = Math.max(1, Math.min(LARGEST_BATCH, 2 * this.#batchSize, capacity));
    if (retryAfterMs > LONGEST_RETRY_AFTER_MS) return;
    this.#pausedUntil = Math.max(this.#pausedUntil, performance.now() + retryAfterMs);
  }

  #fail(call: Waiting, failure: Failure): void {
    const { message, trace = message, retryAfterMs = 0 } = failure;
    const pause = retryAfterMs > 0
      ? `\nThe server asks for a pause of ${Math.ceil(retryAfterMs / 1000)} s.`
      : "";
    call.reject(new RewardError(trace + pause, failure));
  }

  #warn(message: string, trace: string): void {
    if (this.#warned.has(message) || this.#warned.size === MOST_WARNINGS) return;
    this.#warned.add(message);
    this.context.warn(`${this.spec.label}: a call failed, and is tried again. ${trace}`);
  }
}
