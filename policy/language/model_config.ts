import { z } from "zod";
import { InputError } from "../../base/errors.ts";
import { range } from "../../base/lists.ts";
import { whole } from "../../configs/schema/fields.ts";
import { checked, refuseUnknown, refuseUnsupported, unsupported } from "../../storage/model_files.ts";
import type { Architecture, GatedDeltaSizes, MixerKind } from "../nn/transformer/architecture.ts";
import { FAMILIES, type Family } from "./families.ts";
import { rotaryFrequencies, rotarySchema } from "./rotary.ts";

/** What `config.json` says of a model. */
export interface ModelConfig {
  readonly architecture: Architecture;
  /** The most tokens in a prompt and its completion together. */
  readonly contextLength: number;
  readonly stopTokens: readonly number[];
}

/** Settings that change what a model computes, each with the values that are implemented. */
const SUPPORTED = {
  attn_logit_softcapping: [],
  attn_output_gate: [true],
  auto_map: [],
  final_logit_softcapping: [],
  hidden_act: ["silu", "swish"],
  hidden_activation: ["gelu_pytorch_tanh"],
  is_causal: [true],
  per_layer_config: [],
  quantization_config: [],
  use_bidirectional_attention: [false],
  use_sliding_window: [false],
};

const size = whole(1, 1 << 22);
const tokenId = whole(0, 1 << 22);

/** `eos_token_id`, which may be one id, several or none. */
export const stopTokensSchema = z.union([tokenId.transform((id) => [id]), z.array(tokenId)])
  .nullish().transform((ids) => ids ?? []);

const outerSchema = z.looseObject({
  architectures: z.array(z.string()).nullish(),
  text_config: z.looseObject({}).nullish(),
  eos_token_id: stopTokensSchema,
});

const textSchema = rotarySchema.extend({
  vocab_size: size,
  hidden_size: size,
  intermediate_size: size,
  num_hidden_layers: whole(1, 1024),
  num_attention_heads: size,
  num_key_value_heads: size.nullish(),
  head_dim: whole(2, 4096).nullish(),
  max_position_embeddings: whole(1, 2 ** 31).default(32768),
  rms_norm_eps: z.number().positive().default(1e-6),
  tie_word_embeddings: z.boolean().default(false),
  attention_bias: z.boolean().default(false),
  mlp_bias: z.boolean().default(false),
  layer_types: z.array(z.string()).nullish(),
  eos_token_id: stopTokensSchema,
  sliding_window: whole(0, 2 ** 31).nullish(),
  sliding_window_pattern: size.default(6),
  query_pre_attn_scalar: z.number().positive().default(256),
  full_attention_interval: size.default(4),
  linear_conv_kernel_dim: whole(2, 64).default(4),
  linear_key_head_dim: size.default(128),
  linear_value_head_dim: size.default(128),
  linear_num_key_heads: size.default(16),
  linear_num_value_heads: size.default(32),
});

/** The last two count only for sliding windows and for mixtures of experts, which are refused. */
const KNOWN = [...Object.keys({ ...SUPPORTED, ...textSchema.shape }), "max_window_layers", "mlp_only_layers"];

type TextConfig = z.infer<typeof textSchema>;

/** Reads a Hugging Face `config.json`. @throws InputError naming whatever we could not compute as Transformers does. */
export function parseModelConfig(json: unknown, path: string): ModelConfig {
  const outer = checked(json, outerSchema, path);
  const family = Object.entries(FAMILIES).find(([type]) => type === outer.model_type)?.[1];
  if (!family) {
    const names = [...new Set(Object.values(FAMILIES).map(({ name }) => name))];
    const hint = `Use a ${names.slice(0, -1).join(", ")} or ${names.at(-1)} model.`;
    throw unsupported(path, "model_type", outer.model_type, hint);
  }
  const head = outer.architectures?.find((name) => !/(ForCausalLM|ForConditionalGeneration)$/.test(name));
  if (head) throw unsupported(path, "architectures", head, "Use a model that generates text.");

  const inner = family.isMultimodal
    ? {
      tie_word_embeddings: outer.tie_word_embeddings ?? family.defaults.tie_word_embeddings,
      ...outer.text_config,
    }
    : outer;
  for (const settings of [outer, inner]) refuseUnsupported(settings, SUPPORTED, path);
  refuseUnknown(inner, KNOWN, path);
  const text = checked({ ...family.defaults, ...inner }, textSchema, path);
  return {
    architecture: architectureOf(family, text, path),
    contextLength: text.max_position_embeddings,
    stopTokens: [...outer.eos_token_id, ...text.eos_token_id],
  };
}

function architectureOf(family: Family, text: TextConfig, path: string): Architecture {
  const heads = text.num_attention_heads;
  const kvHeads = text.num_key_value_heads ?? heads;
  const headWidth = text.head_dim ?? Math.floor(text.hidden_size / heads);
  if (heads % kvHeads !== 0) {
    throw unsupported(path, "num_key_value_heads", kvHeads, `It must divide ${heads}.`);
  }
  if (headWidth % 2 !== 0) throw unsupported(path, "head_dim", headWidth, "It must be even.");
  const { isHybrid: hybrid = false, zeroCentredNorms = false, queryKeyNorm = false, attentionGate = false } =
    family;
  const layers = layersOf(text, family, path);
  const rotary = { headWidth, mayBePartial: hybrid, path };
  // An adapter names its base by a hash of this object's JSON, so its keys and their order must stay.
  return {
    vocabulary: text.vocab_size,
    width: text.hidden_size,
    feedForwardWidth: text.intermediate_size,
    layers,
    heads,
    kvHeads,
    headWidth,
    rotaryFrequencies: rotaryFrequencies(rotaryOf(text, family, "full_attention"), rotary),
    normEpsilon: text.rms_norm_eps,
    zeroCentredNorms,
    queryKeyNorm,
    attentionGate,
    biases: family.biases(text),
    tiedHead: text.tie_word_embeddings,
    ...hybrid && { gatedDelta: gatedDeltaOf(text, path) },
    ...layers.includes("sliding-attention") && {
      slidingWindow: {
        tokens: text.sliding_window!,
        rotaryFrequencies: rotaryFrequencies(rotaryOf(text, family, "sliding_attention"), rotary),
      },
    },
    ...family.more?.(text),
  };
}

/** Where only most layers slide, each kind has rotary settings of its own. */
function rotaryOf(
  text: TextConfig,
  { slidingLayers }: Family,
  kind: "full_attention" | "sliding_attention",
): TextConfig {
  if (slidingLayers !== "most") return text;
  const own = text.rope_parameters?.[kind];
  return kind === "full_attention"
    ? { ...text, rope_parameters: own }
    : { ...text, rope_parameters: own, rope_scaling: undefined, rope_theta: text.rope_local_base_freq };
}

function layersOf(text: TextConfig, { isHybrid: hybrid, slidingLayers }: Family, path: string): MixerKind[] {
  const slides = slidingLayers !== undefined && Boolean(text.sliding_window);
  const [other, period] = hybrid ? ["linear_attention", text.full_attention_interval] : [
    slides ? "sliding_attention" : "full_attention",
    slidingLayers === "most" ? text.sliding_window_pattern : Infinity,
  ];
  const types = text.layer_types ??
    range(text.num_hidden_layers).map((layer) => (layer + 1) % period === 0 ? "full_attention" : other);
  if (types.length !== text.num_hidden_layers) {
    throw new InputError(`${path}: "layer_types" lists ${types.length} of ${text.num_hidden_layers} layers.`);
  }
  return types.map((type) => {
    if (type === "full_attention") return "attention";
    if (type === "sliding_attention" && slides) return "sliding-attention";
    if (type === "linear_attention" && hybrid) return "gated-delta";
    throw unsupported(path, "layer_types", type, "Use a model without such layers.");
  });
}

function gatedDeltaOf(text: TextConfig, path: string): GatedDeltaSizes {
  const { linear_num_key_heads: keyHeads, linear_num_value_heads: valueHeads } = text;
  if (valueHeads % keyHeads !== 0) {
    throw unsupported(path, "linear_num_key_heads", keyHeads, `It must divide ${valueHeads}.`);
  }
  return {
    keyHeads,
    valueHeads,
    keyWidth: text.linear_key_head_dim,
    valueWidth: text.linear_value_head_dim,
    convolutionTaps: text.linear_conv_kernel_dim,
  };
}
