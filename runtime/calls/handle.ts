import { CallTimeoutError } from "../errors.ts";
import { after } from "../time.ts";
import { decodeValue, fromFailure, type Outcome } from "../values.ts";

type Method = (...args: never[]) => unknown;

/** An actor's methods, each giving a promise. */
export type Handle<T> = {
  readonly [K in keyof T as T[K] extends Method ? Exclude<K, "start" | "then" | symbol> : never]: T[K] extends
    (...args: infer Args) => infer Result ? (...args: Args) => Promise<Awaited<Result>> : never;
};

export interface CallOptions {
  /** After this long the call is cancelled, and fails with `CallTimeoutError`. Default: no limit. */
  timeoutMs?: number;
  /** Cancels the call, which fails with the signal's reason. */
  signal?: AbortSignal;
  /** How often the call is sent again if the actor's process ends before it answers. */
  maxRetries?: number;
}

/** Where a handle's calls go. */
export interface Target {
  name: string;
  call(method: string, args: unknown[], options: CallOptions): Promise<unknown>;
}

const handles = new WeakMap<object, { target: Target; options: CallOptions }>();

export function createHandle<T>(target: Target, options: CallOptions = {}): Handle<T> {
  const handle = new Proxy({}, {
    // With a `then`, a handle would be taken for a promise.
    get: (_, method) =>
      typeof method === "symbol" || method === "then" || method === "toJSON"
        ? undefined
        : (...args: unknown[]) => target.call(method, args, options),
  });
  handles.set(handle, { target, options });
  return handle as Handle<T>;
}

/** A handle to the same actor whose calls have these options. Its calls keep their order with the first's. */
export function withOptions<H extends object>(handle: H, options: CallOptions): H {
  const known = inspect(handle);
  return createHandle(known.target, { ...known.options, ...options }) as H;
}

export function nameOf(actor: object | string): string {
  return typeof actor === "string" ? actor : inspect(actor).target.name;
}

function inspect(handle: object): { target: Target; options: CallOptions } {
  const known = handles.get(handle);
  if (!known) throw new TypeError("Expected an actor's handle.");
  return known;
}

/** The caller's side of one call: settled by its outcome, or abandoned at its time-out or signal. */
export class Answer {
  readonly #settlers = Promise.withResolvers<unknown>();
  readonly promise: Promise<unknown> = this.#settlers.promise;
  readonly #watchers?: DisposableStack;

  /** `what` names the call; `abandon` is told when nobody waits for it any more. */
  constructor(what: string, { timeoutMs, signal }: CallOptions, abandon: () => void) {
    if (timeoutMs === undefined && !signal) return;
    const giveUp = (reason: unknown): void => {
      this.fail(reason);
      abandon();
    };
    const onAbort = (): void => giveUp(signal?.reason);
    const onTimeout = (): void => giveUp(new CallTimeoutError(`${what} took longer than ${timeoutMs} ms.`));
    signal?.addEventListener("abort", onAbort);
    this.#watchers = new DisposableStack();
    this.#watchers.defer(() => signal?.removeEventListener("abort", onAbort));
    if (timeoutMs !== undefined) this.#watchers.use(after(timeoutMs, onTimeout));
  }

  settle({ result, failure }: Outcome): void {
    if (failure) return this.fail(fromFailure(failure));
    try {
      this.#settlers.resolve(decodeValue(result!));
      this.#watchers?.dispose();
    } catch (error) {
      this.fail(error);
    }
  }

  fail(error: unknown): void {
    this.#watchers?.dispose();
    this.#settlers.reject(error);
  }
}
