/** Settles a pointer policy for a run. Nothing here loads TensorFlow.js. */
import { InputError } from "../../base/errors.ts";
import type { Config } from "../../configs/config.ts";
import type { ModelSettings } from "../../configs/schema/model.ts";
import type { Example } from "../../ranking/example.ts";
import { checkEncoderConfig, type EncoderFolder, openEncoderFolder } from "../encoder/folder.ts";
import { checkEvidence } from "../evidence/encodings.ts";
import { type DocumentFrequencies, documentFrequencies } from "../evidence/word_weights.ts";
import { resolveHubModel } from "../hub/resolve.ts";

/** What a pointer policy's first stage is made from. Plain JSON. */
export interface PointerSpec {
  /** Where the text encoder is on this host, and what tells it from others. */
  readonly encoder?: { readonly folder: string; readonly fingerprint: string };
  /** For evidence selection. */
  readonly frequencies?: DocumentFrequencies;
}

/** @throws InputError if the encoder cannot be used, or an example is of another task. */
export async function describePointer(
  config: Config,
  train: readonly Example[],
  signal?: AbortSignal,
): Promise<PointerSpec> {
  train.forEach(checkEvidence);
  const { path, fingerprint } = await openEncoderFolder(await resolveEncoder(config.model, signal));
  return { encoder: { folder: path, fingerprint }, frequencies: documentFrequencies(train) };
}

/** The folder that `model.encoder` stands for. A hub id is fetched only if `download` allows it. */
export function resolveEncoder(
  { encoder = "", revision, download }: ModelSettings,
  signal?: AbortSignal,
): Promise<string> {
  const source = { id: encoder, key: "model.encoder", revision, download };
  return resolveHubModel(source, { check: checkEncoderConfig, signal });
}

/** @throws InputError if the folder now holds another encoder. */
export async function openEncoder(
  { folder, fingerprint }: NonNullable<PointerSpec["encoder"]>,
): Promise<EncoderFolder> {
  const opened = await openEncoderFolder(folder);
  if (opened.fingerprint === fingerprint) return opened;
  throw new InputError(`${folder} holds a different encoder from the one that this policy was made with.`);
}

export function withEncoderAt(pointer: PointerSpec, folder: string): PointerSpec {
  return { ...pointer, encoder: pointer.encoder && { ...pointer.encoder, folder } };
}
