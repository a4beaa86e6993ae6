import { isTable, type Table, valueAt } from "./table.ts";

/** What stands in for the built-in reward under these keys or, failing that, constrains it. */
export function objectiveIn(given: Table): "reader" | "module" | "limits" | undefined {
  if (valueAt(given, "reward.reader_url") !== undefined) return "reader";
  if (valueAt(given, "reward.module") !== undefined) return "module";
  const limits = ["total", "each"].map((kind) => valueAt(given, `limits.${kind}`));
  return limits.some((fields) => isTable(fields) && Object.keys(fields).length > 0) ? "limits" : undefined;
}
