import type { Tensor, Tensor3D } from "@tensorflow/tfjs";
import { range } from "../../base/lists.ts";
import type { Tensors } from "../../compute/backend.ts";
import { siluGate } from "../../compute/fused.ts";
import { tf } from "../../compute/tfjs.ts";
import { operation, prefixed, under } from "../autodiff/operation.ts";
import type { Architecture, MixerKind } from "./architecture.ts";
import { attention } from "./attention.ts";
import { gatedDelta } from "./gated_delta.ts";
import type { Mixer, Weights } from "./mixer.ts";
import { normalise } from "./norm.ts";
import { layerWeights } from "./weights.ts";

export const MIXERS: Readonly<Record<MixerKind, Mixer>> = { attention, "gated-delta": gatedDelta };

export interface LayerSettings {
  readonly architecture: Architecture;
  readonly kind: MixerKind;
  /** LoRA's `alpha / rank`. */
  readonly adapterScale: number;
  /** How many blocks of prompt memory the inputs hold. */
  readonly promptBlocks: number;
  readonly paddedBlocks: number;
  readonly smallBlocks: boolean;
  /** Only the memory is needed, as of a prompt in the last layer. */
  readonly memoryOnly: boolean;
}

/**
 * One decoder layer; the same operation serves them all, with weights as inputs. Takes `hidden`
 * [sequences, tokens, width], `weight/…`, `position/…`, `prompt/N/…`, perhaps `own/…` and the dropout masks
 * `keep/mixer` and `keep/mlp`. Gives `hidden` and `memory/…`.
 */
export const layer = operation((inputs, settings: LayerSettings, multiply, recall): Tensors => {
  const { architecture } = settings;
  const weights = layerWeights(under("weight/", inputs), settings.adapterScale, multiply);
  const own = under("own/", inputs);
  const context = {
    prompt: range(settings.promptBlocks).map((block) => under(`prompt/${block}/`, inputs)),
    paddedBlocks: settings.paddedBlocks,
    smallBlocks: settings.smallBlocks,
    own: Object.keys(own).length > 0 ? own : undefined,
    positions: under("position/", inputs),
    recall,
  };

  const normalised = normalise(inputs.hidden, weights.get("input_layernorm.weight"), architecture);
  const mixed = MIXERS[settings.kind].mix(normalised as Tensor3D, weights, context, architecture);
  const memory = prefixed("memory/", mixed.memory);
  if (settings.memoryOnly) return memory;

  const hidden = tf.add(inputs.hidden, dropOut(mixed.output, inputs["keep/mixer"]));
  const fed = swiglu(
    normalise(hidden, weights.get("post_attention_layernorm.weight"), architecture),
    weights,
  );
  return { hidden: tf.add(hidden, dropOut(fed, inputs["keep/mlp"])), ...memory };
});

export function dropOut(values: Tensor, keep: Tensor | undefined): Tensor {
  return keep ? tf.mul(values, keep) : values;
}

function swiglu(input: Tensor, weights: Weights): Tensor {
  const inner = siluGate(weights.project("mlp.gate_proj", input), weights.project("mlp.up_proj", input));
  return weights.project("mlp.down_proj", inner);
}
