/** Reads saved models: ours, and language models that other programs wrote. */
import { existsSync } from "node:fs";
import { join, resolve } from "node:path";
import { z } from "zod";
import { InputError } from "../base/errors.ts";
import { filesIn } from "../base/files.ts";
import { hashOfFiles, sha256 } from "../base/hash.ts";
import { printable } from "../base/text.ts";
import type { Backend } from "../compute/backend.ts";
import { HUB_ID } from "../configs/paths.ts";
import { checkKeys } from "../configs/problems.ts";
import { overlay, type Table } from "../configs/table.ts";
import { type Checksums, findDamage } from "../storage/checksums.ts";
import { ModelCache, originOfSnapshot } from "../storage/hub/cache.ts";
import { ADAPTER_CONFIG, checked } from "../storage/model_files.ts";
import { readStored } from "../storage/stored.ts";
import type { Stock } from "./kind.ts";
import { kindOf, KINDS, openPolicy } from "./kinds.ts";
import { language } from "./language/kind.ts";
import { Policy } from "./policy.ts";
import { MANIFEST, type SavedModel, settingsOf } from "./spec.ts";

const manifestSchema = z.looseObject({
  kind: z.enum(KINDS.map(({ name }) => name)),
  settings: z.record(z.string(), z.unknown()),
  base: z.object({ folder: z.string(), fingerprint: z.string().optional() }).optional(),
  checksums: z.record(z.string().refine((file) => !file.split(/[\\/]/).includes("..")), z.string())
    .optional(),
});

type Manifest = z.infer<typeof manifestSchema>;

/** A saved model, or a Hugging Face folder as published, to rank with. */
export async function loadPolicy(dir: string, backend: Backend, stock?: Stock): Promise<Policy> {
  const saved = await readModelFolder(dir);
  return await openPolicy(saved.spec, backend, { saved, stock });
}

/**
 * Opens a run's `model/`, the run's folder itself, a Hugging Face folder as published or its id in the cache, or any PEFT
 * adapter.
 * @param options.download Whether an adapter's base may be fetched.
 * @throws InputError if one of its files is not as it was written.
 */
export async function readModelFolder(
  place: string,
  options: { download?: boolean } = {},
): Promise<SavedModel> {
  const { checksums, ...saved } = await describeFolder(place, options);
  const damage = await findDamage(saved.dir, checksums);
  if (damage === undefined) return saved;
  throw new InputError(
    `${place} is damaged: ${printable(damage)}. Copy the model again. If you changed that file on purpose, ` +
      `remove its line from "checksums" in ${MANIFEST}.`,
  );
}

/** What a folder says of itself. Its weights are not read. */
async function describeFolder(
  place: string,
  options: { download?: boolean } = {},
): Promise<SavedModel & { checksums: Checksums }> {
  const dir = modelDir(await cachedModel(place) ?? place);
  if (![MANIFEST, "config.json", ADAPTER_CONFIG].some((name) => existsSync(join(dir, name)))) {
    const fault = existsSync(dir) ? "holds no model" : "does not exist";
    throw new InputError(
      `${place} ${fault}. Give the folder "model" of a finished run, a Hugging Face folder, or the id of a model in the hub's cache.`,
    );
  }
  const manifest = await readManifest(dir) ?? await inferManifest(dir, options);
  const kind = kindOf(manifest);
  const base = manifest.base &&
    { ...manifest.base, folder: await findBase(resolve(dir, manifest.base.folder), options) };
  if (base && !existsSync(base.folder)) {
    throw new InputError(
      `${place} builds on ${base.folder}, which is not here. Set "base.folder" in its ${MANIFEST} to where it is.`,
    );
  }
  const path = join(place, MANIFEST);
  const model = { policy: kind.policy, ...kind.base && { [kind.base.key]: base?.folder } };
  const config = checkKeys({ table: overlay(manifest.settings, { model }), placeOf: () => path });
  const spec = { ...checked(manifest, kind.schema, path), kind: kind.name, config, base };
  return { spec, dir, place, checksums: manifest.checksums ?? {} };
}

async function cachedModel(id: string): Promise<string | undefined> {
  if (existsSync(id) || !HUB_ID.test(id)) return undefined;
  const cache = new ModelCache(id);
  const commit = await cache.usableCommit("main");
  return commit && cache.snapshot(commit);
}

/** A base that lay in another host's cache is looked for in this one's. */
async function findBase(folder: string, { download = false }: { download?: boolean }): Promise<string> {
  const origin = existsSync(folder) ? undefined : originOfSnapshot(folder);
  if (origin === undefined) return folder;
  if (download) {
    const { resolveModelFolder } = await import("./language/base_model.ts");
    return await resolveModelFolder({ path: origin.id, revision: origin.commit, download });
  }
  const cache = new ModelCache(origin.id);
  if (await cache.usableCommit(origin.commit)) return cache.snapshot(origin.commit);
  throw new InputError(
    `The model builds on ${origin.id}, which is not in the cache. ` +
      `Fetch it with "hf download ${origin.id} --revision ${origin.commit}".`,
  );
}

/** Whether `given` is a model to go on from, but not a base model: a run, an adapter, or a policy of another kind. */
export async function holdsTrainedModel(given: string): Promise<boolean> {
  const dir = modelDir(given);
  if (dir !== resolve(given) || existsSync(join(dir, ADAPTER_CONFIG))) return true;
  const manifest = await readManifest(dir);
  return manifest !== undefined && manifest.base?.folder !== ".";
}

/** The config keys under which a run can go on from the model in `given`. */
export async function settingsToContinue(
  given: string,
  options: { download?: boolean } = {},
): Promise<Table> {
  const { config } = (await describeFolder(given, options)).spec;
  const { path, encoder } = config.model;
  return overlay(settingsOf(config), { model: { path, encoder } });
}

/** A hash of a saved model, wherever it and its base lie. */
export async function modelFingerprint(given: string): Promise<string> {
  const { dir, spec: { config, base, ...own } } = await describeFolder(given);
  const files = (await filesIn(dir)).filter((file) =>
    /\.(safetensors|json)$/.test(file) && ![MANIFEST, ADAPTER_CONFIG].includes(file)
  );
  const contents = await hashOfFiles(files.map((file) => join(dir, file)));
  return sha256(JSON.stringify([own, settingsOf(config), base?.fingerprint, contents]));
}

function modelDir(given: string): string {
  return resolve(existsSync(join(given, "model", MANIFEST)) ? join(given, "model") : given);
}

async function readManifest(dir: string): Promise<Manifest | undefined> {
  const path = join(dir, MANIFEST);
  const stored = await readStored("model", path);
  return stored === undefined ? undefined : checked(stored, manifestSchema, `${path} is damaged`);
}

async function inferManifest(dir: string, options: { download?: boolean }): Promise<Manifest> {
  const { folder, lora } = existsSync(join(dir, ADAPTER_CONFIG))
    ? await (await import("./language/peft.ts")).describeAdapter(dir, options)
    : { folder: dir, lora: {} };
  return { kind: language.name, settings: { ...language.defaults({}), lora }, base: { folder } };
}
