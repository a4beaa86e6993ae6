import { existsSync } from "node:fs";
import { mkdir } from "node:fs/promises";
import { join, resolve } from "node:path";
import { z } from "zod";
import { InputError, messageOf } from "../base/errors.ts";
import { writeJson } from "../base/files.ts";
import { readText } from "../base/text.ts";
import type { Config } from "../configs/config.ts";
import { parseConfig } from "../configs/load.ts";
import { LATEST_PROMPTS } from "../configs/schema/profiles.ts";
import { overlay, type Table } from "../configs/table.ts";
import { ADAPTER_CONFIG } from "../storage/model_files.ts";
import {
  type LazyTensor,
  openSafetensors,
  type TensorSource,
  writeSafetensors,
} from "../storage/safetensors/file.ts";
import { copyEncoderFolder } from "./nn/encoder/folder.ts";
import { pointerSchema, withEncoderAt } from "./pointer/spec.ts";
import { openBaseModel, type PolicySpec } from "./spec.ts";

/**
 * The version of `fgrpo.json`, of the item model's tokens and architecture, and of the pointer's features and network.
 * Version 2 added the pointer policy, version 3 `prompt.version` and `prompt.names`, and version 4 `rollout.fill` and
 * the third prompts. A model is written in the lowest version that holds it.
 */
const FORMAT_VERSION = 4;

const MANIFEST = "fgrpo.json";
const OWN_WEIGHTS = "model.safetensors";
const ENCODER = "encoder";

const manifestSchema = z.object({
  format_version: z.int(),
  /** The keys of the run's config that say how the model is prompted and decoded. */
  settings: z.record(z.string(), z.unknown()),
  /** The item model's catalogue. */
  items: z.array(z.string()).default([]),
  /** What an adapter adapts. */
  base: z.object({ folder: z.string(), fingerprint: z.string().optional() }).optional(),
  /** A pointer policy's first stage. Its encoder's folder is relative to the model's. */
  pointer: pointerSchema.optional(),
});

type Manifest = z.infer<typeof manifestSchema>;

/** A saved model, and those of its weights that its base does not supply. */
export interface SavedModel {
  readonly spec: PolicySpec;
  readonly trained?: TensorSource;
  /** The folder that holds the manifest. */
  readonly dir: string;
  /** The folder as the user named it, for messages. */
  readonly place: string;
}

/** Writes all that `rank` needs. Beside our manifest, a pretrained model is a Hugging Face or PEFT folder. */
export async function writeModelFolder(
  dir: string,
  spec: PolicySpec,
  trained: readonly LazyTensor[],
): Promise<void> {
  const { config, folder, pointer } = spec;
  await mkdir(dir, { recursive: true });
  if (pointer) {
    await writeJson(join(dir, "config.json"), { model_type: "fgrpo-pointer", width: config.model.width });
    await writeSafetensors(join(dir, OWN_WEIGHTS), trained);
    if (pointer.encoder) await copyEncoderFolder(pointer.encoder.folder, join(dir, ENCODER));
  } else if (folder === undefined) {
    const { architecture } = await openBaseModel(spec);
    await writeJson(join(dir, "config.json"), { model_type: "fgrpo-items", ...architecture });
    await writeSafetensors(join(dir, OWN_WEIGHTS), trained);
  } else {
    await (await import("./language/save.ts")).savePretrained(folder, dir, trained, config.lora);
  }
  await writeManifest(dir, spec);
}

/** Records how the model in `dir` is prompted and decoded, and what it adapts if it is an adapter. */
export function writeManifest(
  dir: string,
  { config, folder, fingerprint, catalogue, pointer }: PolicySpec,
): Promise<void> {
  return writeJson(join(dir, MANIFEST), {
    format_version: config.rollout.fill || config.prompt.version === 3
      ? 4
      : config.prompt.version || config.prompt.names
      ? 3
      : pointer
      ? 2
      : 1,
    settings: settingsOf(config),
    ...(pointer && { pointer: withEncoderAt(pointer, ENCODER) }),
    ...(folder === undefined
      ? { items: catalogue }
      : config.lora.rank > 0 && { base: { folder, fingerprint } }),
  });
}

/**
 * Opens a run's `model/`, the run's folder itself, a Hugging Face folder as published, or any PEFT adapter.
 * @param options.download Whether the base of another trainer's adapter may be fetched.
 */
export async function readModelFolder(
  given: string,
  options: { download?: boolean } = {},
): Promise<SavedModel> {
  const dir = modelDir(given);
  if (![MANIFEST, "config.json", ADAPTER_CONFIG].some((name) => existsSync(join(dir, name)))) {
    const fault = existsSync(dir) ? "holds no model" : "does not exist";
    throw new InputError(
      `${given} ${fault}. Give the folder "model" of a finished run, or a Hugging Face folder.`,
    );
  }
  const { settings, items, base, pointer } = existsSync(join(dir, MANIFEST))
    ? await readManifest(join(dir, MANIFEST))
    : await inferManifest(dir, options);
  const withOwnWeights = async (spec: PolicySpec): Promise<SavedModel> => (
    { spec, dir, place: given, trained: await openSafetensors([join(dir, OWN_WEIGHTS)]) }
  );
  if (pointer) {
    return withOwnWeights({
      config: parseConfig(settings, join(given, MANIFEST)),
      catalogue: items,
      fingerprint: pointer.encoder?.fingerprint ?? "",
      pointer: withEncoderAt(pointer, resolve(dir, pointer.encoder?.folder ?? ENCODER)),
    });
  }
  const folder = items.length > 0 ? undefined : base ? resolve(dir, base.folder) : dir;
  if (folder !== undefined && !existsSync(folder)) {
    throw new InputError(
      `${given} is an adapter for ${folder}, which is not here. Set "base.folder" in its ${MANIFEST} to where it is.`,
    );
  }
  const config = parseConfig(
    overlay(settings, { model: folder ? { path: folder } : { policy: "item" } }),
    join(given, MANIFEST),
  );
  const source = { config, catalogue: items, folder, fingerprint: base?.fingerprint };
  const spec = { ...source, fingerprint: source.fingerprint ?? (await openBaseModel(source)).fingerprint };
  if (folder === undefined) return withOwnWeights(spec);
  const trained = base && await (await import("./language/peft.ts")).openAdapter(dir);
  return { spec, dir, place: given, trained };
}

/** Whether `given` is a run, an adapter, an item model or a pointer policy: a model to go on from, but not a base model. */
export async function holdsTrainedModel(given: string): Promise<boolean> {
  const dir = modelDir(given);
  if (dir !== resolve(given) || existsSync(join(dir, ADAPTER_CONFIG))) return true;
  const path = join(dir, MANIFEST);
  const manifest = existsSync(path) ? await readManifest(path) : undefined;
  return manifest !== undefined && (manifest.items.length > 0 || manifest.pointer !== undefined);
}

/** The config keys under which a run can go on from the model in `given`. */
export async function settingsToContinue(
  given: string,
  options: { download?: boolean } = {},
): Promise<Table> {
  const { config, folder, pointer } = (await readModelFolder(given, options)).spec;
  return overlay(settingsOf(config), {
    model: { policy: config.model.policy, path: folder, encoder: pointer?.encoder?.folder },
  });
}

function modelDir(given: string): string {
  return resolve(existsSync(join(given, "model", MANIFEST)) ? join(given, "model") : given);
}

function settingsOf(
  { model: { policy, start_from: _, ...model }, lora, prompt, reward, rollout }: Config,
): Table {
  return {
    ...(policy === "item" && { model }),
    ...(policy === "pointer" &&
      { model: { policy, ...model, encoder: model.encoder && ENCODER, download: false } }),
    lora,
    prompt,
    reward: { slate_cap: reward.slate_cap, rank_cap: reward.rank_cap },
    rollout: { grammar: rollout.grammar, max_tokens: rollout.max_tokens, ...rollout.fill && { fill: true } },
  };
}

/** For a folder that another program wrote. An adapter may have been trained on our first prompts, and so keeps them. */
async function inferManifest(dir: string, options: { download?: boolean }): Promise<Manifest> {
  const plain = { format_version: FORMAT_VERSION, settings: { prompt: LATEST_PROMPTS }, items: [] };
  if (!existsSync(join(dir, ADAPTER_CONFIG))) return plain;
  const { folder, lora } = await (await import("./language/peft.ts")).describeAdapter(dir, options);
  return { ...plain, settings: { lora }, base: { folder } };
}

async function readManifest(path: string): Promise<Manifest> {
  let json: { format_version?: number } | null;
  try {
    json = JSON.parse(await readText(path));
  } catch (error) {
    throw new InputError(`${path} is damaged: ${messageOf(error)}`);
  }
  if ((json?.format_version ?? 0) > FORMAT_VERSION) {
    throw new InputError(
      `${path} has format ${json?.format_version}, from a newer fgrpo. Upgrade to open it.`,
    );
  }
  const { data, error } = manifestSchema.safeParse(json);
  if (error) {
    throw new InputError(
      `${path} is damaged: "${error.issues[0].path.join(".")}": ${error.issues[0].message}`,
    );
  }
  return data;
}
