import type { Tensor, Tensor3D } from "@tensorflow/tfjs";
import { range } from "../../base/lists.ts";
import type { Tensors } from "../../compute/backend.ts";
import { siluGate } from "../../compute/fused.ts";
import { tf } from "../../compute/tfjs.ts";
import { type Multiply, operation, prefixed, under } from "../autodiff/operation.ts";
import { partsOf } from "../parameters.ts";
import type { Architecture, MixerKind } from "./architecture.ts";
import { attention } from "./attention.ts";
import { gatedDelta } from "./gated_delta.ts";
import type { Mixer, Weights } from "./mixer.ts";
import { normalise } from "./norm.ts";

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

function layerWeights(parts: Tensors, adapterScale: number, multiply: Multiply): Weights {
  const apply = (name: string, rows: Tensor, save: boolean): Tensor => {
    const products = partsOf(name, parts).map((part, index) =>
      multiply([[rows, part]], save ? `${name}#${index}` : undefined)
    );
    return products.length > 1 ? tf.concat(products, 1) : products[0];
  };
  const adapted = (name: string, rows: Tensor, save: boolean): Tensor => {
    const [weight, down, up] = ["", ".lora_A", ".lora_B"].map((part) => `${name}${part}.weight`);
    if (!(`${down}#0` in parts)) return apply(weight, rows, save);
    const narrow = tf.mul(apply(down, rows, true), adapterScale);
    const isSplit = `${weight}#1` in parts || `${up}#1` in parts;
    return isSplit
      ? tf.add(apply(weight, rows, save), apply(up, narrow, false))
      : multiply([[rows, parts[`${weight}#0`]], [narrow, parts[`${up}#0`]]], save ? name : undefined);
  };
  return {
    get: (name) => parts[`${name}#0`],
    project(name, input): Tensor {
      const rows = tf.reshape(input, [-1, input.shape.at(-1) as number]);
      // No gradient depends on the value of the layer's last product.
      const output = adapted(name, rows, name !== "mlp.down_proj");
      const bias = parts[`${name}.bias#0`];
      return tf.reshape(bias ? tf.add(output, bias) : output, [...input.shape.slice(0, -1), -1]);
    },
  };
}
