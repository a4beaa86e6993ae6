export { setTimeout as sleep } from "node:timers/promises";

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
