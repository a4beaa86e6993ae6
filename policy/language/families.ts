/**
 * The families of language models, by the `model_type` in their `config.json`. Each says how it differs from Llama.
 * To add one that is built of the same parts, add its entry here: nothing else names a family.
 */
import type { Architecture } from "../nn/transformer/architecture.ts";

export interface Family
  extends Partial<Pick<Architecture, "queryKeyNorm" | "zeroCentredNorms" | "attentionGate">> {
  /** As messages spell it. */
  readonly name: string;
  /** What Transformers assumes where `config.json` is silent, if that is not what `textSchema` assumes. */
  readonly defaults: Readonly<Record<string, unknown>>;
  /** The projections that have a bias, by their names within a layer. */
  biases(config: { readonly attention_bias: boolean; readonly mlp_bias: boolean }): string[];
  /** Most layers are Gated DeltaNet, and RoPE may rotate only part of a head. */
  readonly isHybrid?: boolean;
  /** Whether layers attend within `sliding_window`, if that is set: all of them, or all but every so many. */
  readonly slidingLayers?: "all" | "most";
  /** Settings of the architecture that follow from the config, beside the usual ones. */
  more?(
    config: { readonly hidden_size: number; readonly query_pre_attn_scalar: number },
  ): Partial<Architecture>;
  /** The language model's settings are in `text_config`, beside those of a vision tower. */
  readonly isMultimodal?: boolean;
}

const QKV = ["self_attn.q_proj", "self_attn.k_proj", "self_attn.v_proj"];
const MLP = ["mlp.gate_proj", "mlp.up_proj", "mlp.down_proj"];
const attentionBiases: Family["biases"] = ({ attention_bias }) =>
  attention_bias ? [...QKV, "self_attn.o_proj"] : [];

const qwen3_5: Family = {
  name: "Qwen3.5",
  defaults: { num_key_value_heads: 4, head_dim: 256, partial_rotary_factor: 0.25 },
  biases: attentionBiases,
  queryKeyNorm: true,
  zeroCentredNorms: true,
  attentionGate: true,
  isHybrid: true,
};

const gemma3: Family = {
  name: "Gemma 3",
  defaults: {
    vocab_size: 262_208,
    num_attention_heads: 8,
    num_key_value_heads: 4,
    head_dim: 256,
    max_position_embeddings: 131_072,
    rope_theta: 1_000_000,
    sliding_window: 4096,
    tie_word_embeddings: true,
  },
  biases: attentionBiases,
  queryKeyNorm: true,
  zeroCentredNorms: true,
  slidingLayers: "most",
  more: (config) => ({
    geluGate: true,
    outputNorms: true,
    embeddingScale: Math.sqrt(config.hidden_size),
    scoreScale: config.query_pre_attn_scalar ** -0.5,
  }),
};

export const FAMILIES: Readonly<Record<string, Family>> = {
  qwen3: {
    name: "Qwen3",
    defaults: { num_key_value_heads: 32, head_dim: 128 },
    biases: attentionBiases,
    queryKeyNorm: true,
  },
  qwen3_5: { ...qwen3_5, isMultimodal: true },
  qwen3_5_text: qwen3_5,
  qwen2: { name: "Qwen2", defaults: { num_key_value_heads: 32 }, biases: () => QKV },
  llama: {
    name: "Llama",
    defaults: { max_position_embeddings: 2048 },
    biases: (config) => [...attentionBiases(config), ...config.mlp_bias ? MLP : []],
  },
  mistral: {
    name: "Mistral",
    defaults: { num_key_value_heads: 8, max_position_embeddings: 131_072, sliding_window: 4096 },
    biases: () => [],
    slidingLayers: "all",
  },
  gemma3: { ...gemma3, isMultimodal: true },
  gemma3_text: gemma3,
};
