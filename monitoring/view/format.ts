/** How numbers and metrics are written. It runs in the browser too, so it imports only types. */
import type { Unit } from "./view.ts";

const PLAIN = new Intl.NumberFormat("en", {
  maximumSignificantDigits: 3,
  maximumFractionDigits: 0,
  roundingPriority: "morePrecision",
});

export function formatValue(value: number, unit: Unit = "number"): string {
  if (unit === "percent") return `${(100 * value).toFixed(1)}%`;
  if (unit === "seconds") {
    return value > 0 && value < 1 ? `${PLAIN.format(1000 * value)} ms` : `${PLAIN.format(value)} s`;
  }
  const size = Math.abs(value);
  const isExtreme = size >= 1e10 || (size > 0 && size < 1e-3);
  return (isExtreme ? value.toExponential(1) : PLAIN.format(value)).replace(/^-/, "−");
}

/** With a fixed number of decimals, and no sign on what rounds to zero. */
export function formatFixed(value: number, decimals: number, plus = ""): string {
  const digits = Math.abs(value).toFixed(decimals);
  return Number(digits) === 0 ? digits : (value < 0 ? "−" : plus) + digits;
}

/** `slate_miss` is "Slate miss", and `ndcg@5` is "NDCG@5". */
export function metricLabel(name: string): string {
  return name.replaceAll("_", " ").replace(/^kl|ndcg|f1$|^./g, (start) => start.toUpperCase());
}
