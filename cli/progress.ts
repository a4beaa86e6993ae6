import { formatCount } from "../data/summary.ts";
import { duration } from "../monitoring/run_text.ts";

const EVERY_MS = 10_000;

/** Says now and then how much of some long work is done, and how long the rest will take. */
export function progressPrinter(unit: string): (done: number, total: number) => void {
  const start = performance.now();
  let last = start;
  return (done, total) => {
    const now = performance.now();
    if (now - last < EVERY_MS) return;
    last = now;
    const left = duration((now - start) / 1000 * (total - done) / done);
    console.error(`${formatCount(done)} of ${formatCount(total)} ${unit}, ${left} left`);
  };
}
