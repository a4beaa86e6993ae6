/** The defaults of a run that depend on its data, or on the model that it starts from. */
import type { Config } from "../configs/config.ts";
import { checkConfig, type ConfigSource, readConfig } from "../configs/load.ts";
import { shippedConfig } from "../configs/paths.ts";
import { ITEM_MODEL, LATEST_PROMPTS, type PromptDefaults, withPrompts } from "../configs/schema/profiles.ts";
import { overlay, type Table, valueAt } from "../configs/table.ts";
import { taskIn } from "../data/dataset.ts";
import { holdsTrainedModel, settingsToContinue } from "../policy/model_folder.ts";
import { holdsRun, readIdentity } from "./storage/run_folder.ts";

/** The first run's answers are baskets, so its slates are judged by F1: whether they are the basket, and no more. */
const BASKETS = { reward: { slate: "f1" }, validation: { metric: "slate_reward" } };

/**
 * The config of a run. Under the user's keys lie the settings of the model in `model.start_from`, and then, for
 * evidence data that names no language model, `configs/evidence.toml`.
 * @param options.resumed The folder of a run to go on with. One that began when the item model was the default keeps it.
 * @param options.prompts Those that the work began with. A resumed run knows its own.
 */
export async function configOfRun(
  source: ConfigSource,
  { resumed, prompts = LATEST_PROMPTS }: { resumed?: string; prompts?: PromptDefaults } = {},
): Promise<Config> {
  const began = resumed !== undefined && holdsRun(resumed) ? await readIdentity(resumed) : undefined;
  const kind = began?.config.model.policy === "item" ? ITEM_MODEL : {};
  const given = await withEarlierSettings(overlay(kind, source.table));
  const table = withPrompts(given, began ? { version: began.config.prompt.version } : prompts);
  const [dir, encoding, path, policy] = ["data.dir", "data.encoding", "model.path", "model.policy"]
    .map((key) => textAt(table, key));
  const isOpen = path === undefined && (policy !== "item" || textAt(table, "model.encoder") !== undefined);
  const isEvidence = isOpen && dir !== undefined && await taskIn({ dir, encoding }) === "evidence";
  const over = (recipe: Table): Config => checkConfig({ ...source, table: overlay(recipe, table) });
  if (isEvidence) return over((await readConfig(shippedConfig("evidence"))).table);
  const config = over({});
  return dir === undefined && config.model.policy === "pointer" && config.data.generated === "baskets"
    ? over(BASKETS)
    : config;
}

/** A `model.path` that holds a trained model, and no base model, is taken as `model.start_from`. */
async function withEarlierSettings(given: Table): Promise<Table> {
  const path = textAt(given, "model.path");
  const table = path !== undefined && await holdsTrainedModel(path)
    ? overlay(given, { model: { path: undefined, start_from: path } })
    : given;
  const earlier = textAt(table, "model.start_from");
  const download = valueAt(table, "model.download") === true;
  return earlier === undefined ? table : overlay(await settingsToContinue(earlier, { download }), table);
}

function textAt(table: Table, key: string): string | undefined {
  const value = valueAt(table, key);
  return typeof value === "string" && value !== "" ? value : undefined;
}
