import { setImmediate } from "node:timers/promises";
import { type Failure, failureOf } from "./failure.ts";
import { appendResult, endTornLine, type Result } from "./results.ts";
import type { Responder, ResponderSpec } from "./reward.ts";

export interface Call {
  readonly request: unknown;
  /** What its reply is stored under, if it is stored. */
  readonly stored?: Omit<Result, "reply">;
}

/** The replies to a batch's first calls, and the next call's failure if that is what ended it. */
export interface Answers {
  readonly replies: readonly unknown[];
  readonly failure?: Failure;
  /** How many such calls would fit in a batch. */
  readonly capacity: number;
}

/** A batch ends after this long, so cheap calls share a round trip and slow ones run side by side. */
const BATCH_MS = 20;

/** The process in which a responder runs. */
export class RewardActor {
  static readonly module = import.meta.url;
  #responder!: Responder<unknown, unknown>;

  constructor(private readonly spec: ResponderSpec, private readonly resultsPath?: string) {}

  async start(): Promise<void> {
    if (this.resultsPath) endTornLine(this.resultsPath);
    const { module, name, args } = this.spec;
    this.#responder = Reflect.construct((await import(module))[name], args);
    await this.#responder.start?.();
  }

  /** Makes the calls one after another. Each reply is stored at once, so a kill loses only the call in flight. */
  async answer(calls: readonly Call[]): Promise<Answers> {
    // Lets the answers to other batches leave before this one can block the thread.
    await setImmediate();
    const began = performance.now();
    const replies: unknown[] = [];
    let failure: Failure | undefined;
    for (const { request, stored } of calls) {
      try {
        replies.push(await this.#responder.respond(request));
      } catch (error) {
        failure = failureOf(error);
        break;
      }
      if (stored && this.resultsPath) appendResult(this.resultsPath, { ...stored, reply: replies.at(-1) });
      if (performance.now() - began > BATCH_MS) break;
    }
    return {
      replies,
      failure,
      capacity: Math.floor(replies.length * BATCH_MS / (performance.now() - began)),
    };
  }
}
