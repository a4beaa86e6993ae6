/** What an encoder's config.json says, and the weights that follow from it. */
import { z } from "zod";
import { InputError } from "../../../base/errors.ts";
import { range } from "../../../base/lists.ts";
import type { Shape } from "../../../compute/backend.ts";
import { checked, refuseUnknown, refuseUnsupported, unsupported } from "../../../storage/model_files.ts";
import { FAMILIES, type Family } from "./families.ts";

export type EncoderKind = "cross-encoder" | "embedder";

export interface BertConfig {
  readonly family: Family;
  readonly kind: EncoderKind;
  readonly vocabulary: number;
  readonly positions: number;
  readonly firstPosition: number;
  /** 0 if the model has none. */
  readonly tokenTypes: number;
  /** The buckets of distances that bias attention, or 0. */
  readonly distances: number;
  readonly width: number;
  readonly feedForwardWidth: number;
  readonly layers: number;
  readonly heads: number;
  readonly epsilon: number;
}

const size = z.int().min(1);

/** The defaults are those of Transformers' BertConfig. */
const configSchema = z.looseObject({
  architectures: z.array(z.string()).nullish(),
  vocab_size: size.default(30522),
  max_position_embeddings: size.default(512),
  pad_token_id: z.int().min(0).nullish(),
  type_vocab_size: z.int().min(0).default(2),
  relative_attention_num_buckets: z.literal(32).optional(),
  hidden_size: size.default(768),
  intermediate_size: size.default(3072),
  num_hidden_layers: size.max(256).default(12),
  num_attention_heads: size.default(12),
  layer_norm_eps: z.number().min(0).default(1e-12),
  id2label: z.record(z.string(), z.unknown()).nullish(),
  num_labels: size.optional(),
});

/** Settings of which one value is implemented. It is also their default. */
const SUPPORTED = { hidden_act: ["gelu"], position_embedding_type: ["absolute"], is_decoder: [false] };

/** With three that need no reading: the weights have that size, that head is unread, and that function follows the score. */
const KNOWN = [
  ...Object.keys({ ...SUPPORTED, ...configSchema.shape }),
  "embedding_size",
  "tie_word_embeddings",
  "sbert_ce_default_activation_function",
];

/** By how the name of its class ends. The heads of the last two are left unread, as sentence-transformers leaves them. */
const KINDS: Readonly<Record<string, EncoderKind>> = {
  ForSequenceClassification: "cross-encoder",
  Model: "embedder",
  ForMaskedLM: "embedder",
  ForPreTraining: "embedder",
};

/** @throws InputError naming the key, if the model is not one that we can run. */
export function parseBertConfig(json: unknown, place: string): BertConfig {
  const given = checked(json, z.looseObject({}), place);
  const family = FAMILIES.get(given.model_type);
  if (!family) {
    const hint = `A text encoder must be one of: ${[...FAMILIES.keys()].join(", ")}.`;
    throw unsupported(place, "model_type", given.model_type, hint);
  }
  const { className, defaults, keys = {} } = family;
  const renamed = Object.entries(keys).flatMap(([key, own]) => own in given ? [[key, given[own]]] : []);
  const config = checked({ ...defaults, ...given, ...Object.fromEntries(renamed) }, configSchema, place);
  refuseUnsupported(config, SUPPORTED, place);
  refuseUnknown(given, [...KNOWN, ...Object.values(keys)], place);
  const kinds = new Map(Object.entries(KINDS).map(([end, kind]) => [className + end, kind]));
  const architecture = config.architectures?.[0] ?? `${className}Model`;
  const kind = kinds.get(architecture);
  if (!kind) throw unsupported(place, "architectures", architecture, `Use ${[...kinds.keys()].join(", ")}.`);
  const labels = config.id2label ? Object.keys(config.id2label).length : config.num_labels ?? 2;
  if (kind === "cross-encoder" && labels !== 1) {
    throw new InputError(
      `${place}: this classifier has ${labels} labels. Use a cross-encoder, which gives one score for a pair.`,
    );
  }
  if (config.hidden_size % config.num_attention_heads !== 0) {
    throw new InputError(`${place}: "hidden_size" must be a multiple of "num_attention_heads".`);
  }
  return {
    family,
    kind,
    vocabulary: config.vocab_size,
    positions: config.max_position_embeddings,
    firstPosition: family.skipsPositions ? (config.pad_token_id ?? 1) + 1 : 0,
    tokenTypes: defaults?.type_vocab_size ?? config.type_vocab_size,
    distances: defaults?.relative_attention_num_buckets ?? 0,
    width: config.hidden_size,
    feedForwardWidth: config.intermediate_size,
    layers: config.num_hidden_layers,
    heads: config.num_attention_heads,
    epsilon: config.layer_norm_eps,
  };
}

/** The weights that only some families have. */
export const TOKEN_TYPES = "embeddings.token_type_embeddings.weight";
export const DISTANCE_BIAS = "encoder.relative_attention_bias.weight";

/** A weight and its bias. A matrix is stored as [outputs, inputs]. */
function affine(name: string, ...shape: number[]): [string, Shape][] {
  return [[`${name}.weight`, shape], [`${name}.bias`, [shape[0]]]];
}

/** One layer's weights, by their names within it. */
export function layerShapes({ width, feedForwardWidth }: BertConfig): Map<string, Shape> {
  return new Map([
    ...["query", "key", "value"].flatMap((name) => affine(`attention.self.${name}`, width, width)),
    ...affine("attention.output.dense", width, width),
    ...affine("attention.output.LayerNorm", width),
    ...affine("intermediate.dense", feedForwardWidth, width),
    ...affine("output.dense", width, feedForwardWidth),
    ...affine("output.LayerNorm", width),
  ]);
}

/** Every weight that is read, by its name in Transformers' BERT without the leading "bert.". */
export function bertShapes(config: BertConfig): Map<string, Shape> {
  const { kind, width, tokenTypes, distances } = config;
  const head = [...affine("pooler.dense", width, width), ...affine("classifier", 1, width)];
  return new Map([
    ["embeddings.word_embeddings.weight", [config.vocabulary, width]],
    ["embeddings.position_embeddings.weight", [config.positions, width]],
    ...tokenTypes > 0 ? [[TOKEN_TYPES, [tokenTypes, width]] as const] : [],
    ...distances > 0 ? [[DISTANCE_BIAS, [distances, config.heads]] as const] : [],
    ...affine("embeddings.LayerNorm", width),
    ...range(config.layers).flatMap((layer) =>
      [...layerShapes(config)].map(([name, shape]) => [`encoder.layer.${layer}.${name}`, shape] as const)
    ),
    ...kind === "cross-encoder" ? head : [],
  ]);
}
