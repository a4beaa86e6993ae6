import { addAbortListener } from "node:events";
import { CallTimeoutError } from "../errors.ts";
import { type CallResult, fromFailure } from "../failure.ts";
import { after } from "../time.ts";
import { decodeValue } from "../values.ts";
import type { CallOptions, FindActor } from "./handle.ts";

/** The caller's side of one call or pool task: settled by its result, or abandoned at its time-out or signal. */
export class PendingResult {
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
    const onTimeout = (): void => giveUp(new CallTimeoutError(`${what} took longer than ${timeoutMs} ms.`));
    this.#watchers = new DisposableStack();
    if (signal) this.#watchers.use(addAbortListener(signal, () => giveUp(signal.reason)));
    if (timeoutMs !== undefined) this.#watchers.use(after(timeoutMs, onTimeout));
  }

  settle({ result, failure }: CallResult, find: FindActor): void {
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
