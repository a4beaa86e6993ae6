import { z } from "zod";
import { range } from "../../base/lists.ts";
import { checked, unsupported } from "../../storage/model_files.ts";

const positive = z.number().positive();

const parameters = z.looseObject({
  rope_type: z.string().optional(),
  type: z.string().optional(),
  rope_theta: positive.optional(),
  partial_rotary_factor: positive.max(1).optional(),
});

/** The keys of `config.json` about rotary positions. Transformers 5 gathers them all in `rope_parameters`. */
export const rotarySchema = z.object({
  rope_theta: positive.default(10_000),
  partial_rotary_factor: positive.max(1).nullish(),
  rope_scaling: parameters.nullish(),
  rope_parameters: parameters.extend({
    full_attention: parameters.optional(),
    sliding_attention: parameters.optional(),
  }).nullish(),
  rope_local_base_freq: positive.default(10_000),
});

const linearSchema = z.object({ factor: positive });

const llama3Schema = linearSchema.extend({
  low_freq_factor: positive,
  high_freq_factor: positive,
  original_max_position_embeddings: positive,
});

/** The angle per position of each rotated pair. Qwen3.5's three position axes coincide on text, so one serves. */
export function rotaryFrequencies(
  config: z.infer<typeof rotarySchema>,
  { headWidth, mayBePartial, path }: { headWidth: number; mayBePartial: boolean; path: string },
): number[] {
  const rope = config.rope_scaling ?? config.rope_parameters ?? {};
  const fraction = rope.partial_rotary_factor ?? config.partial_rotary_factor ?? 1;
  const width = Math.floor(headWidth * fraction);
  if ((fraction !== 1 && !mayBePartial) || width % 2 !== 0 || width === 0) {
    throw unsupported(path, "partial_rotary_factor", fraction, "Use a model as it was published.");
  }
  const theta = rope.rope_theta ?? config.rope_theta;
  const scale = scalingOf(rope, path);
  return range(width / 2).map((pair) => Math.fround(scale(theta ** (-2 * pair / width))));
}

function scalingOf(rope: z.infer<typeof parameters>, path: string): (frequency: number) => number {
  const type = rope.rope_type ?? rope.type ?? "default";
  if (type === "default") return (frequency) => frequency;
  if (type === "linear") {
    const { factor } = checked(rope, linearSchema, path);
    return (frequency) => frequency / factor;
  }
  if (type === "llama3") {
    const settings = checked(rope, llama3Schema, path);
    return (frequency) => llama3(frequency, settings);
  }
  throw unsupported(path, "rope_type", type, 'Only "default", "linear" and "llama3" are.');
}

/** Llama 3 scaling: divides low frequencies by `factor`, keeps high ones, and interpolates in between. */
function llama3(frequency: number, settings: z.infer<typeof llama3Schema>): number {
  const { factor, low_freq_factor: low, high_freq_factor: high } = settings;
  const turns = settings.original_max_position_embeddings * frequency / (2 * Math.PI);
  const smooth = turns <= low ? 0 : turns >= high ? 1 : (turns - low) / (high - low);
  return frequency * (smooth + (1 - smooth) / factor);
}
