import { isDeepStrictEqual } from "node:util";
import { sha256 } from "../../base/hash.ts";
import type { Config } from "../../configs/config.ts";
import { KEYS } from "../../configs/keys.ts";
import { overlay, type Table, valueAt } from "../../configs/table.ts";
import type { Dataset } from "../../data/dataset.ts";
import { kindFor } from "../../policy/kinds.ts";
import { modelFingerprint } from "../../policy/model_folder.ts";
import type { Base } from "../../policy/spec.ts";
import { TRAINING_STAGES, type TrainingStage } from "../../ranking/stages.ts";
import { moduleFingerprint } from "../../rewards/modules/fingerprint.ts";
import { upgradeFingerprints } from "../../storage/migrate.ts";

/** What decides a run's result. A run resumes, and a comparison reuses it, only under the identity that it began with. */
export interface Identity {
  readonly config: Config;
  /** By the key that names it, a hash of each input. An input may move as long as it stays the same. */
  readonly fingerprints: Readonly<Record<string, string>>;
  readonly startFrom?: StartFrom;
  /** For a run of an earlier format, its own record, from which {@link differences} gets its fingerprints. */
  readonly former?: Table;
}

/** Begin at `stage` with the weights in the folder `model`, as if the stages before it had chosen them. */
export interface StartFrom {
  readonly model: string;
  readonly stage: "warm-start" | "rl";
}

/** A run that is about to start. */
export interface Intended extends Identity {
  readonly dataset: Dataset;
}

/** What a change of each input is called. */
const INPUTS: Readonly<Record<string, string>> = {
  "data.dir": "the examples in data.dir are not the same, or their extra fields, sequences or items",
  "model.path": "the base model is not the same",
  "model.encoder": "the encoder is not the same",
  "model.start_from": "the model in model.start_from is not the same",
  "reward.module": "the file that reward.module names is not the same, or one that it imports",
  "warm_start.teacher": "the model in warm_start.teacher is not the same",
};

export async function identify(
  config: Config,
  dataset: Dataset,
  base?: Base,
  startFrom?: StartFrom,
): Promise<Intended> {
  const { model: { path, encoder, start_from }, reward: { module }, warm_start: { teacher } } = config;
  const fingerprints = {
    "data.dir": dataset.fingerprint,
    "model.path": path && base?.fingerprint,
    "model.encoder": encoder && base?.fingerprint,
    "model.start_from": start_from && await modelFingerprint(start_from),
    "reward.module": module && await moduleFingerprint(module),
    "warm_start.teacher": teacher && await modelFingerprint(teacher),
  };
  return { config, dataset, fingerprints: overlay({}, fingerprints) as Record<string, string>, startFrom };
}

/** Whether `key` can change the result of a run that ends with `stage`. */
export function affectsBy(stage: TrainingStage, key: string, { model, pretrain }: Config): boolean {
  if (pretrain.steps === 0 && key.startsWith("pretrain.") && key !== "pretrain.steps") return false;
  const first = kindFor(model.policy).affects?.[key] ?? KEYS.get(key)!.affects!;
  return first !== "none" && TRAINING_STAGES.indexOf(first) <= TRAINING_STAGES.indexOf(stage);
}

/** A short name that two runs share exactly when they agree in all `keys`. By default, in all that can change a result. */
export function runId(identity: Identity, keys: readonly string[] = keysBy("rl", identity.config)): string {
  return sha256(JSON.stringify(keys.map((key) => valueIn(identity, key)))).slice(0, 10);
}

export function keysBy(stage: TrainingStage, config: Config): string[] {
  return [...KEYS.keys()].filter((key) => affectsBy(stage, key, config));
}

/** A phrase for each of `keys` in which the two differ. A changed key may change fingerprints too, and is then the cause to name. */
export async function differences(
  stored: Identity,
  now: Intended,
  keys: readonly string[] = keysBy("rl", now.config),
): Promise<string[]> {
  const isInput = (key: string): boolean =>
    key in now.fingerprints && (key === "data.dir" || valueAt(stored.config, key) !== undefined);
  const show = ({ config }: Identity, key: string): string =>
    JSON.stringify(valueAt(config, key))?.slice(0, 200) ?? "unset";
  const settings = keys.filter((key) =>
    !isInput(key) && !isDeepStrictEqual(valueAt(stored.config, key), valueAt(now.config, key))
  );
  if (settings.length > 0) {
    return settings.map((key) => `${key} was ${show(stored, key)} and is now ${show(now, key)}`);
  }
  const fingerprints = stored.former
    ? await upgradeFingerprints(stored.former, now, now.dataset)
    : stored.fingerprints;
  return keys.filter((key) => fingerprints[key] !== now.fingerprints[key]).map((key) => INPUTS[key]);
}

function valueIn({ config, fingerprints }: Identity, key: string): unknown {
  return fingerprints[key] ?? valueAt(config, key);
}
