import type { Tensor, Tensor3D } from "@tensorflow/tfjs";
import type { Tensors } from "../../compute/backend.ts";
import type { Recall } from "../autodiff/operation.ts";
import type { Architecture } from "./architecture.ts";

/** A layer's weights, by their names within it. */
export interface Weights {
  /** A small weight as it is stored, such as `input_layernorm.weight`. */
  get(name: string): Tensor;
  /** Applies a projection such as `mlp.up_proj` to the last axis, with its bias and adapter if it has them. */
  project(name: string, input: Tensor): Tensor;
}

/**
 * Where a run of tokens stands. A prompt is fed in chunks, one sequence a group; then its completions follow as
 * several sequences a group, adjacent, all continuing the one prompt. Prompts are padded on the left, completions
 * on the right.
 */
export interface Context {
  /** The memory of each earlier chunk of the prompt, oldest first, one a group. May be empty. */
  readonly prompt: readonly Tensors[];
  /** How many of those blocks may hold padding. */
  readonly paddedBlocks: number;
  /** See `Backend.prefersSmallBlocks`. */
  readonly smallBlocks: boolean;
  /** While decoding, the memory of each sequence's own earlier tokens. */
  readonly own?: Tensors;
  /** What `positionsOf` in ./segment.ts computes for these tokens; `present` [sequences, tokens, 1] is 0 on padding. */
  readonly positions: Tensors;
  readonly recall: Recall;
}

/** The part of a layer that lets tokens see earlier ones. ./shapes.ts lists its weights. */
export interface Mixer {
  /**
   * `appended`: memory has a row for each token, on its last axis but one, and all of it is needed.
   * `replaced`: memory is a summary, and only the latest is passed on (`own` if there is one, else `prompt`'s).
   */
  readonly memory: "appended" | "replaced";
  mix(
    input: Tensor3D, // [sequences, tokens, width], normalised
    weights: Weights,
    context: Context,
    architecture: Architecture,
  ): { output: Tensor3D; memory: Tensors };
}
