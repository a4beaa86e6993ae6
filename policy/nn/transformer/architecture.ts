/** The sizes of Qwen3.5's linear-attention layers. */
export interface GatedDeltaSizes {
  readonly keyHeads: number;
  readonly valueHeads: number;
  readonly keyWidth: number;
  readonly valueWidth: number;
  readonly convolutionTaps: number;
}

/** How a layer mixes tokens. */
export type MixerKind = "attention" | "sliding-attention" | "gated-delta";

/**
 * A decoder's shape, as plain JSON. Weights go by their Hugging Face names: `model.embed_tokens.weight`,
 * `model.layers.N.…`, `model.norm.weight` and, unless tied, `lm_head.weight`.
 */
export interface Architecture {
  readonly vocabulary: number;
  readonly width: number;
  readonly feedForwardWidth: number;
  readonly layers: readonly MixerKind[];
  readonly heads: number;
  readonly kvHeads: number;
  readonly headWidth: number;
  /** The angle per position of each rotated pair, after any scaling. Pairs beyond them are not rotated. */
  readonly rotaryFrequencies: readonly number[];
  readonly normEpsilon: number;
  /** Norms scale by `1 + weight` (Qwen3.5), not by `weight`. */
  readonly zeroCentredNorms: boolean;
  /** Queries and keys are normalised by head (Qwen3, Qwen3.5). */
  readonly queryKeyNorm: boolean;
  /** `q_proj` also yields a gate on the attention's output (Qwen3.5). */
  readonly attentionGate: boolean;
  /** The projections that have a bias, by their names within a layer, such as `self_attn.q_proj`. */
  readonly biases: readonly string[];
  readonly tiedHead: boolean;
  readonly gatedDelta?: GatedDeltaSizes;
  /** How many tokens a sliding-attention layer sees, the present one included, and its own rotary angles. */
  readonly slidingWindow?: { readonly tokens: number; readonly rotaryFrequencies: readonly number[] };
  /** The feed-forward gate is GELU in its tanh form (Gemma), not SiLU. */
  readonly geluGate?: boolean;
  /** The outputs of the attention and of the feed-forward are normalised too (Gemma). */
  readonly outputNorms?: boolean;
  /** What embeddings are multiplied by. Default: 1. */
  readonly embeddingScale?: number;
  /** What attention's scores are multiplied by. Default: one over the root of `headWidth`. */
  readonly scoreScale?: number;
}
