import { CallTimeoutError } from "../errors.ts";
import { fromFailure, type Outcome } from "../failure.ts";
import { after } from "../time.ts";
import { decodeValue } from "../values.ts";
import type { CallOptions, FindActor } from "./handle.ts";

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

  settle({ result, failure }: Outcome, find: FindActor): void {
    if (failure) return this.fail(fromFailure(failure));
    try {
      this.#settlers.resolve(decodeValue(result!, find));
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
