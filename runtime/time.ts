import { setTimeout as sleep } from "node:timers/promises";

export { sleep };

/** The longest delay that a timer takes; above it, timers fire at once. */
const LONGEST_DELAY_MS = 2 ** 31 - 1;

/** Runs `action` after `ms`, unless disposed first. */
export function after(ms: number, action: () => void): Disposable {
  const timer = setTimeout(action, Math.min(ms, LONGEST_DELAY_MS));
  return { [Symbol.dispose]: () => clearTimeout(timer) };
}

/** What `promise` gives, or `undefined` if that takes longer than `ms`. */
export async function within<T>(ms: number, promise: Promise<T>): Promise<T | undefined> {
  const late = Promise.withResolvers<undefined>();
  using _timer = after(ms, () => late.resolve(undefined));
  return await Promise.race([promise, late.promise]);
}

/** Repeats `attempt` until it succeeds. `onError` hears of each failure, counted from 1, and throws to give up. */
export async function retry<T>(
  attempt: () => Promise<T>,
  { pauseMs, signal }: { pauseMs: number; signal?: AbortSignal },
  onError: (error: unknown, failures: number) => void,
): Promise<T> {
  for (let failures = 1;; failures++) {
    try {
      return await attempt();
    } catch (error) {
      onError(error, failures);
    }
    await sleep(pauseMs, undefined, { signal });
  }
}
