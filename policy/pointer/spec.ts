/** What the pointer's two kinds share before a policy is opened. */
import { z } from "zod";
import { InputError } from "../../base/errors.ts";
import type { Backend } from "../../compute/backend.ts";
import { objectiveIn } from "../../configs/objective.ts";
import type { ModelSettings } from "../../configs/schema/model.ts";
import { type Table, valueAt } from "../../configs/table.ts";
import type { Example } from "../../ranking/example.ts";
import { limitedFields } from "../../ranking/limits.ts";
import { resolveHubModel } from "../../storage/hub/resolve.ts";
import { parseBertConfig } from "../nn/encoder/config.ts";
import type { TextEncoder } from "../nn/encoder/encoder.ts";
import type { Encoder } from "../nn/encoder/encoding.ts";
import { type EncoderFolder, inspectEncoderFolder, openEncoderFolder } from "../nn/encoder/folder.ts";
import { prefixesOf } from "../nn/encoder/modules.ts";
import type { Base, Spec } from "../spec.ts";
import { describeFields, type FieldSpec } from "./fields.ts";
import { firstStagePointer } from "./weights.ts";

/** Its base, if it has one, is a text encoder. */
export interface PointerSpec extends Spec {
  readonly fields: readonly FieldSpec[];
}

const field = z.object({ name: z.string(), of: z.enum(["candidate", "example"]) });

export const pointerSchema = z.object({
  fields: z.array(z.union([
    field.extend({ mean: z.number(), deviation: z.number() }),
    field.extend({ categories: z.array(z.string()) }),
  ])),
});

export const POINTER = {
  policy: "pointer",
  base: { key: "encoder", find: findEncoder },
  keys: ["model.encoder", "model.fields", "limits.total", "limits.each", "rollout.empty_slates"],
  relevanceFile: "relevance.safetensors",
  firstStage: firstStagePointer,
  // The warm start teaches a slate to end only under a reward that asks for that.
  affects: { "reward.slate": "warm-start" },
} as const;

export function pointerDefaults(given: Table): Table {
  return {
    rollout: { top_p: 1 },
    pretrain: { steps: "auto" },
    warm_start: { steps: "auto", learning_rate: 2e-3, target: "relevant", dropout: 0.3 },
    // The warm start knows nothing of a reward module, so RL has further to go.
    train: { steps: "auto", ...objectiveIn(given) === "module" && { learning_rate: 2e-3, patience: 5 } },
    optimizer: { decay: "linear", weight_decay: 0.1 },
    validation: { patience: 5 },
    checkpoint: { every: 200 },
  };
}

/**
 * The fields that are features: `model.fields`, and those that have limits.
 * @param earlier The spec of the model that the run starts from. Its weights expect the same features.
 * @throws InputError if one of `model.fields` cannot be used, or the features would be others.
 */
export function fieldsOfRun(
  { config, base }: Spec,
  train: readonly Example[],
  earlier?: PointerSpec,
): readonly FieldSpec[] {
  const { fields = [] } = config.model;
  if (!earlier) return describeFields([...new Set([...fields, ...limitedFields(config.limits)])], train);
  if (earlier.base?.fingerprint !== base?.fingerprint) {
    throw new InputError("model.start_from: that model has another model.encoder.");
  }
  if ((earlier.config.model.fields ?? []).join() === fields.join()) return earlier.fields;
  throw new InputError("model.start_from: that model has other model.fields.");
}

/** E5 was trained with prefixes that only its model card names. */
export function knownPrefixes(given: Table): Table {
  const isE5 = /(^|[/-])e5-(small|base|large)(?![\w-]*instruct)/i.test(
    String(valueAt(given, "model.encoder")),
  );
  return isE5 ? { model: { query_prefix: "query: ", passage_prefix: "passage: " } } : {};
}

/** @param texts By what an error calls them. @throws InputError if the encoder cannot read their script. */
export async function checkReadable(
  base: Base,
  texts: Readonly<Record<string, readonly string[]>>,
): Promise<void> {
  const { checkScript } = await import("../nn/encoder/script.ts");
  await checkScript(await inspectEncoderFolder(base.folder), texts);
}

/** A hub id is fetched only if `download` allows it. */
async function findEncoder(
  { encoder = "", revision, download }: ModelSettings,
  signal?: AbortSignal,
): Promise<Base> {
  const source = { id: encoder, key: "model.encoder", revision, download };
  const { path, fingerprint } = await openEncoderFolder(
    await resolveHubModel(source, { check: parseBertConfig, signal }),
  );
  return { folder: path, fingerprint };
}

/** @throws InputError if the folder now holds another encoder. */
export async function openEncoder({ folder, fingerprint }: Base): Promise<EncoderFolder> {
  const opened = await openEncoderFolder(folder);
  if (opened.fingerprint === fingerprint) return opened;
  throw new InputError(`${folder} holds a different encoder from the one that this policy was made with.`);
}

/** The base of `spec` on a back end. */
export async function openTextEncoder(
  { base, config: { model } }: Spec,
  backend: Backend,
): Promise<TextEncoder> {
  const { TextEncoder } = await import("../nn/encoder/encoder.ts");
  return new TextEncoder(await openEncoder(base!), backend, model.encoder_tokens, model.encoder_precision);
}

/** An encoder of items, which reads the passages' prefix before each text. It takes ownership of `encoder`. */
export function forItems(encoder: Encoder & Partial<Disposable>, { config }: Spec): Encoder & Disposable {
  const { folder, maxTokens } = encoder;
  const { passage } = prefixesOf(folder.modules, config.model);
  return {
    folder,
    maxTokens,
    encode: (inputs) => encoder.encode(inputs.map(([text]) => [passage + text])),
    [Symbol.dispose]: () => encoder[Symbol.dispose]?.(),
  };
}
