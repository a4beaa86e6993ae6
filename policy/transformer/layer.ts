import type { Tensor, Tensor2D, Tensor3D } from "@tensorflow/tfjs";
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
      multiply(rows as Tensor2D, part as Tensor2D, save ? `${name}#${index}` : undefined)
    );
    return products.length > 1 ? tf.concat(products, 1) : products[0];
  };
  return {
    get: (name) => parts[`${name}#0`],
    project(name, input): Tensor {
      const rows = tf.reshape(input, [-1, input.shape.at(-1) as number]);
      // No gradient depends on the value of the layer's last product.
      let output = apply(`${name}.weight`, rows, name !== "mlp.down_proj");
      if (`${name}.bias#0` in parts) output = tf.add(output, parts[`${name}.bias#0`]);
      if (`${name}.lora_A.weight#0` in parts) {
        const narrow = tf.mul(apply(`${name}.lora_A.weight`, rows, true), adapterScale);
        output = tf.add(output, apply(`${name}.lora_B.weight`, narrow, false));
      }
      return tf.reshape(output, [...input.shape.slice(0, -1), -1]);
    },
  };
}
