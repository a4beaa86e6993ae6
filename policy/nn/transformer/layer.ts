import type { Tensor, Tensor3D } from "@tensorflow/tfjs";
import { range } from "../../../base/lists.ts";
import type { Tensors } from "../../../compute/backend.ts";
import { geluGate, siluGate } from "../../../compute/fused.ts";
import { tf } from "../../../compute/tfjs.ts";
import { operation, prefixed, under } from "../autodiff/operation.ts";
import type { Architecture, MixerKind } from "./architecture.ts";
import { attention } from "./attention.ts";
import { gatedDelta } from "./gated_delta.ts";
import type { Mixer, Weights } from "./mixer.ts";
import { normalise } from "./norm.ts";
import { layerWeights } from "./weights.ts";

export const MIXERS: Readonly<Record<MixerKind, Mixer>> = {
  attention,
  "sliding-attention": attention,
  "gated-delta": gatedDelta,
};

export interface LayerSettings {
  readonly architecture: Architecture;
  readonly kind: MixerKind;
  /** LoRA's `alpha / rank`. */
  readonly adapterScale: number;
  /** How many blocks of the prompt's cache the inputs hold. */
  readonly promptBlocks: number;
  readonly paddedBlocks: number;
  readonly smallBlocks: boolean;
  /** Only the cache is needed, as of a prompt in the last layer. */
  readonly cacheOnly: boolean;
}

/** `keep/…` are dropout masks. `Context` describes the others. */
type LayerInputs = Tensors<
  "hidden" | `${"weight" | "position" | `prompt/${number}` | "past"}/${string}`,
  "keep/mixer" | "keep/mlp"
>;

/** One decoder layer, from `hidden` [sequences, tokens, width]. The same operation serves all, with weights as inputs. */
export const layer = operation(
  (inputs: LayerInputs, settings: LayerSettings, matmul, save): Tensors<`cache/${string}`, "hidden"> => {
    const { architecture } = settings;
    const weights = layerWeights(under("weight/", inputs), settings.adapterScale, matmul);
    const past = under("past/", inputs);
    const context = {
      prompt: range(settings.promptBlocks).map((block) => under(`prompt/${block}/`, inputs)),
      paddedBlocks: settings.paddedBlocks,
      isWindowed: settings.kind === "sliding-attention",
      smallBlocks: settings.smallBlocks,
      past: Object.keys(past).length > 0 ? past : undefined,
      positions: under("position/", inputs),
      save,
    };

    const norm = (name: string, values: Tensor): Tensor =>
      normalise(values, weights.get(`${name}_layernorm.weight`), architecture);
    const mixed = MIXERS[settings.kind].mix(
      norm("input", inputs.hidden) as Tensor3D,
      weights,
      context,
      architecture,
    );
    const cache = prefixed("cache/", mixed.cache);
    if (settings.cacheOnly) return cache;

    // Gemma's `post_attention` norm is on the attention's output. Elsewhere it is on the feed-forward's input.
    const { outputNorms } = architecture;
    const attended = outputNorms ? norm("post_attention", mixed.output) : mixed.output;
    const hidden = tf.add(inputs.hidden, dropOut(attended, inputs["keep/mixer"]));
    const output = feedForward(
      norm(outputNorms ? "pre_feedforward" : "post_attention", hidden),
      weights,
      architecture,
    );
    const fed = outputNorms ? norm("post_feedforward", output) : output;
    return { hidden: tf.add(hidden, dropOut(fed, inputs["keep/mlp"])), ...cache };
  },
);

export function dropOut(values: Tensor, keep: Tensor | undefined): Tensor {
  return keep ? tf.mul(values, keep) : values;
}

function feedForward(input: Tensor, weights: Weights, architecture: Architecture): Tensor {
  const inner = (architecture.geluGate ? geluGate : siluGate)(
    weights.project("mlp.gate_proj", input),
    weights.project("mlp.up_proj", input),
  );
  return weights.project("mlp.down_proj", inner);
}
