/** Builds a run's pointer spec. Nothing here loads TensorFlow.js. */
import { z } from "zod";
import { InputError } from "../../base/errors.ts";
import type { Config } from "../../configs/config.ts";
import type { ModelSettings } from "../../configs/schema/model.ts";
import type { Example } from "../../ranking/example.ts";
import { resolveHubModel } from "../../storage/hub/resolve.ts";
import { checkEncoderConfig, type EncoderFolder, openEncoderFolder } from "../nn/encoder/folder.ts";
import { documentFrequencies } from "./evidence/word_weights.ts";
import { describeFields } from "./fields.ts";

const field = z.object({ name: z.string(), of: z.enum(["candidate", "example"]) });

/** What a pointer policy's features are made from. A model's manifest stores it. */
export const pointerSchema = z.object({
  /** Where the text encoder is, and a hash of its files. */
  encoder: z.object({ folder: z.string(), fingerprint: z.string() }).optional(),
  /** Only for evidence selection. Recommendation's first stage has a folder of its own. */
  frequencies: z.object({ passages: z.int(), words: z.array(z.string()), counts: z.array(z.int()) })
    .optional(),
  fields: z.array(z.union([
    field.extend({ mean: z.number(), deviation: z.number() }),
    field.extend({ categories: z.array(z.string()) }),
  ])).optional(),
});

export type PointerSpec = z.infer<typeof pointerSchema>;

/**
 * @param earlier The spec of the model that the run starts from. Its weights expect the same features.
 * @throws InputError if the encoder or one of `model.fields` cannot be used.
 */
export async function describePointer(
  { model }: Config,
  train: readonly Example[],
  { earlier, signal }: { earlier?: PointerSpec; signal?: AbortSignal },
): Promise<PointerSpec> {
  const isEvidence = train[0]?.task === "evidence";
  const folder = model.encoder === undefined
    ? undefined
    : await openEncoderFolder(await resolveEncoder(model, signal));
  if (isEvidence && !folder) {
    throw new InputError(
      "The pointer policy needs a text encoder to read passages. Set model.encoder, or use the config `evidence`.",
    );
  }
  if (train[0]?.task === "recommendation" && folder?.kind === "cross-encoder") {
    throw new InputError(
      `model.encoder: ${model.encoder} is a cross-encoder, but titles need an embedder. The config \`catalogue\` names one.`,
    );
  }
  const encoder = folder && { folder: folder.path, fingerprint: folder.fingerprint };
  if (earlier) {
    const names = (earlier.fields ?? []).map(({ name }) => name);
    const isAlike = earlier.encoder?.fingerprint === encoder?.fingerprint &&
      (train.length === 0 || isEvidence === Boolean(earlier.frequencies)) &&
      names.join() === (model.fields ?? []).join();
    if (isAlike) return { ...earlier, encoder };
    throw new InputError(
      "model.start_from: that model has another task, another model.encoder or other model.fields.",
    );
  }
  return {
    encoder,
    frequencies: isEvidence ? documentFrequencies(train) : undefined,
    fields: model.fields && train.length > 0 ? describeFields(model.fields, train) : undefined,
  };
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
