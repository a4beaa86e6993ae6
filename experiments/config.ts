import type { Config } from "../configs/config.ts";
import { checkConfig, type ConfigSource, readConfig } from "../configs/load.ts";
import { ITEM_MODEL, type PromptDefaults, withPrompts } from "../configs/schema/profiles.ts";
import { overlay, valueAt } from "../configs/table.ts";
import { configOfRun } from "../coordinator/default_config.ts";
import { defaultsIn } from "./workspace.ts";

interface GivenOptions {
  readonly config?: string;
  readonly overrides?: readonly string[];
  readonly out: string;
}

/** A comparison's config, or that of the sweep's point `setting`, which keeps the same kind of policy. */
export async function configOf(
  { config: path, overrides = [], out }: GivenOptions,
  setting?: string,
): Promise<Config> {
  const { policy, encoder } = (await settle(await readConfig(path, overrides), {})).model;
  const began = await defaultsIn(out);
  // A comparison that began when the item model was the default keeps it.
  const isItems = policy === "pointer" && encoder === undefined && !began.default_policy;
  const kind = isItems ? ITEM_MODEL : setting?.startsWith("model.path=") ? {} : { model: { policy } };
  const source = await readConfig(path, [...overrides, ...setting === undefined ? [] : [setting]]);
  return await settle({ ...source, table: overlay(kind, source.table) }, { version: began.prompt_version });
}

/** A run's defaults apply only once a model is asked for. Without one, evidence is compared by the baselines alone. */
function settle(source: ConfigSource, prompts: PromptDefaults): Config | Promise<Config> {
  const wantsModel = ["model.download", "model.encoder", "model.start_from"].some((key) =>
    valueAt(source.table, key)
  );
  if (wantsModel) return configOfRun(source, { prompts });
  return checkConfig({ ...source, table: withPrompts(source.table, prompts) });
}
