import type { Config } from "../configs/config.ts";
import { checkConfig, type ConfigSource, readConfig } from "../configs/load.ts";
import { shippedConfig } from "../configs/paths.ts";
import { overlay, valueAt } from "../configs/table.ts";
import { taskIn } from "../data/dataset.ts";

/** The config of a run. Evidence data that names no language model gets `configs/evidence.toml` under its keys. */
export async function configOfRun(source: ConfigSource): Promise<Config> {
  const [dir, encoding, path, policy] = ["data.dir", "data.encoding", "model.path", "model.policy"]
    .map((key) => valueAt(source.table, key))
    .map((value) => typeof value === "string" ? value : undefined);
  const isOpen = path === undefined && (policy === undefined || policy === "pointer");
  if (!isOpen || dir === undefined || await taskIn({ dir, encoding }) !== "evidence") {
    return checkConfig(source);
  }
  const { table: recipe } = await readConfig(shippedConfig("evidence"));
  return checkConfig({ ...source, table: overlay(recipe, source.table) });
}
