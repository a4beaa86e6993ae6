import { InputError } from "../../../base/errors.ts";
import { didYouMean } from "../../../base/suggest.ts";
import type { Shape } from "../../../compute/backend.ts";
import type { LoraSettings } from "../../../configs/schema/model.ts";
import { EMBEDDINGS, UNTIED_HEAD } from "../parameters.ts";
import type { Architecture, MixerKind } from "./architecture.ts";

export const FINAL_NORM = "model.norm.weight";

function attentionShapes(
  { width, heads, kvHeads, headWidth, queryKeyNorm, attentionGate }: Architecture,
): Record<string, Shape> {
  return {
    "self_attn.q_proj.weight": [heads * headWidth * (attentionGate ? 2 : 1), width],
    "self_attn.k_proj.weight": [kvHeads * headWidth, width],
    "self_attn.v_proj.weight": [kvHeads * headWidth, width],
    "self_attn.o_proj.weight": [width, heads * headWidth],
    ...(queryKeyNorm && { "self_attn.q_norm.weight": [headWidth], "self_attn.k_norm.weight": [headWidth] }),
  };
}

/** Each mixer's weights, by their names within the layer. A projection's matrix is [outputs, inputs]. */
const MIXER_SHAPES: Readonly<Record<MixerKind, (architecture: Architecture) => Record<string, Shape>>> = {
  "attention": attentionShapes,
  "sliding-attention": attentionShapes,
  "gated-delta": ({ width, gatedDelta }) => {
    if (!gatedDelta) throw new Error("The architecture has a gated-delta layer, but not its sizes.");
    const { keyHeads, valueHeads, keyWidth, valueWidth, convolutionTaps } = gatedDelta;
    const channels = 2 * keyHeads * keyWidth + valueHeads * valueWidth;
    return {
      "linear_attn.in_proj_qkv.weight": [channels, width],
      "linear_attn.in_proj_z.weight": [valueHeads * valueWidth, width],
      "linear_attn.in_proj_b.weight": [valueHeads, width],
      "linear_attn.in_proj_a.weight": [valueHeads, width],
      "linear_attn.conv1d.weight": [channels, 1, convolutionTaps],
      "linear_attn.dt_bias": [valueHeads],
      "linear_attn.A_log": [valueHeads],
      "linear_attn.norm.weight": [valueWidth],
      "linear_attn.out_proj.weight": [width, valueHeads * valueWidth],
    };
  },
};

/** The name and shape of each of a model's own weights. */
export function weightShapes(architecture: Architecture): Map<string, Shape> {
  const { vocabulary, width, feedForwardWidth } = architecture;
  const shapes = new Map<string, Shape>([[EMBEDDINGS, [vocabulary, width]]]);
  architecture.layers.forEach((kind, index) => {
    const layer: Record<string, Shape> = {
      "input_layernorm.weight": [width],
      ...MIXER_SHAPES[kind](architecture),
      "post_attention_layernorm.weight": [width],
      ...architecture.outputNorms &&
        { "pre_feedforward_layernorm.weight": [width], "post_feedforward_layernorm.weight": [width] },
      "mlp.gate_proj.weight": [feedForwardWidth, width],
      "mlp.up_proj.weight": [feedForwardWidth, width],
      "mlp.down_proj.weight": [width, feedForwardWidth],
    };
    for (const projection of architecture.biases) {
      const matrix = layer[`${projection}.weight`];
      if (matrix) layer[`${projection}.bias`] = [matrix[0]];
    }
    for (const name in layer) shapes.set(`model.layers.${index}.${name}`, layer[name]);
  });
  shapes.set(FINAL_NORM, [width]);
  if (!architecture.tiedHead) shapes.set(UNTIED_HEAD, [vocabulary, width]);
  return shapes;
}

/** The name and shape of each weight of a LoRA adapter. */
export function adapterShapes(
  architecture: Architecture,
  { rank, targets }: LoraSettings,
): Map<string, Shape> {
  const shapes = new Map<string, Shape>();
  const projections = new Set<string>();
  for (const [name, shape] of weightShapes(architecture)) {
    const match = /^(model\.layers\..*\.(\w+))\.weight$/.exec(name);
    if (!match || shape.length !== 2) continue;
    projections.add(match[2]);
    if (targets && !targets.includes(match[2])) continue;
    shapes.set(`${match[1]}.lora_A.weight`, [rank, shape[1]]);
    shapes.set(`${match[1]}.lora_B.weight`, [shape[0], rank]);
  }
  const unknown = targets?.find((target) => !projections.has(target));
  if (unknown !== undefined) {
    throw new InputError(
      `lora.targets names ${JSON.stringify(unknown)}, but this model's projections are ` +
        `${[...projections].join(", ")}.${didYouMean(unknown, projections)}`,
    );
  }
  return shapes;
}
