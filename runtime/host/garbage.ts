/** The flag that lets `collectGarbage` work. */
export const GC_FLAG = "--v8-flags=--expose-gc";

/**
 * Frees the buffers of past broadcasts. Left alone, each thread lets 64 MB of them pile up, and fresh memory for the
 * next costs more time than this quick collection does.
 */
export function collectGarbage(): void {
  (globalThis as { gc?(options: { type: "minor" }): void }).gc?.({ type: "minor" });
}
