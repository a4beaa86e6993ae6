import { setImmediate } from "node:timers/promises";

/** Throws if `signal` has aborted. Lets the event loop turn first, or a loop that only computes would miss Ctrl-C. */
export async function checkAborted(signal: AbortSignal | undefined): Promise<void> {
  if (!signal) return;
  await setImmediate();
  signal.throwIfAborted();
}
