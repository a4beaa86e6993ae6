import { type CallResult, toFailure } from "../failure.ts";
import { decodeValue, encodeValue } from "../values.ts";
import type { FindActor } from "./handle.ts";
import { OpenStreams } from "./streams.ts";

/** A call that an executor has accepted. */
export interface Job {
  /** Never rejects. */
  done: Promise<CallResult>;
  /** A waiting call never starts; a running one has its signal aborted. */
  cancel(): void;
}

/** Runs an actor's methods on encoded arguments. */
export interface Executor {
  run(method: string, args: Uint8Array): Job;
}

interface QueuedCall {
  method: string;
  args: Uint8Array;
  finish(done: CallResult): void;
  cancelled: boolean;
  /** Made only if the method asks for its signal. */
  controller?: AbortController;
  next?: QueuedCall;
}

/** After computing this long, the thread lets messages in, so that cancellations reach the calls still waiting. */
const SLICE_MS = 5;

let currentCall: QueuedCall | undefined;

/** The signal that is aborted when the current call is cancelled or times out. Read it before the first `await`. */
export function callSignal(): AbortSignal {
  if (!currentCall) throw new Error("callSignal() belongs in an actor's method, before its first await.");
  return (currentCall.controller ??= new AbortController()).signal;
}

/** Runs the methods of an object of this thread in the order of arrival, at most `concurrency` at once. */
export class ObjectExecutor implements Executor {
  readonly #streams = new OpenStreams();
  #first?: QueuedCall;
  #last?: QueuedCall;
  #running = 0;

  constructor(
    private readonly actor: object,
    private readonly concurrency: number,
    private readonly find?: FindActor,
  ) {}

  run(method: string, args: Uint8Array): Job {
    const { promise, resolve } = Promise.withResolvers<CallResult>();
    const call: QueuedCall = { method, args, finish: resolve, cancelled: false };
    if (this.#first) this.#last!.next = call;
    else this.#first = call;
    this.#last = call;
    if (this.#running < this.concurrency) this.#drainQueue();
    const cancel = (): void => {
      call.cancelled = true;
      call.controller?.abort();
    };
    return { done: promise, cancel };
  }

  async #drainQueue(): Promise<void> {
    this.#running++;
    // Lets the caller of `run` await the result before a method can block.
    await undefined;
    let sliceStart = performance.now();
    for (let call = this.#first; call; call = this.#first) {
      this.#first = call.next;
      call.finish(await this.#invoke(call));
      // Likewise, this result is passed on before the next method starts.
      await undefined;
      if (!this.#first || performance.now() - sliceStart < SLICE_MS) continue;
      await new Promise((resolve) => setTimeout(resolve));
      sliceStart = performance.now();
    }
    this.#last = undefined;
    this.#running--;
  }

  async #invoke(call: QueuedCall): Promise<CallResult> {
    try {
      if (call.cancelled) throw new Error("The call was cancelled.");
      return {
        result: encodeValue(this.#streams.offer(await this.#apply(call)), `The result of ${call.method}`),
      };
    } catch (error) {
      return { failure: toFailure(error) };
    }
  }

  #apply(call: QueuedCall): unknown {
    const hidden = call.method === "start" || call.method in Object.prototype;
    const method: unknown = hidden
      ? undefined
      : this.#streams.method(call.method) ?? Reflect.get(this.actor, call.method);
    if (typeof method !== "function") throw new TypeError(`The actor has no method ${call.method}.`);
    currentCall = call;
    try {
      return method.apply(this.actor, decodeValue(call.args, this.find));
    } finally {
      currentCall = undefined;
    }
  }
}
