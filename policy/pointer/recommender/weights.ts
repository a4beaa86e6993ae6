import { range } from "../../../base/lists.ts";
import { Random } from "../../../base/random.ts";
import type { DeviceTensors, Shape } from "../../../compute/backend.ts";
import { elementCount } from "../../../compute/shape.ts";
import type { ModelSettings } from "../../../configs/schema/model.ts";
import type { TensorSource } from "../../../storage/safetensors/file.ts";
import { checkShapes, generatedSource } from "../../nn/sources.ts";
import { type ItemCatalogue, TITLE_WIDTH } from "./catalogue.ts";
import { rowOf } from "./vectors.ts";

export type ScorerSettings = Pick<ModelSettings, "width" | "layers" | "heads" | "max_history">;

export const SCORER = "scorer.";
/** A row for each item's id, and a last one for an item that nobody chose. */
export const ITEM_EMBEDDINGS = `${SCORER}items`;
const TITLE_MAP = `${SCORER}titles`;

const DEVIATION = 0.02;
/** Larger, so that items with similar titles start with similar embeddings. */
const TITLE_DEVIATION = 0.1;
const FEED_FORWARD_RATIO = 2;

export function scorerShapes(settings: ScorerSettings, catalogue: ItemCatalogue): Map<string, Shape> {
  const { width, layers, heads, max_history } = settings;
  const inner = FEED_FORWARD_RATIO * width;
  const layer: Record<string, Shape> = {
    attention_norm: [width],
    query: [width, width],
    key: [width, width],
    value: [width, width],
    output: [width, width],
    distance_bias: [max_history, heads],
    mlp_norm: [width],
    gate: [inner, width],
    up: [inner, width],
    down: [width, inner],
  };
  const shapes = new Map<string, Shape>([[ITEM_EMBEDDINGS, [catalogue.size + 1, width]]]);
  if (catalogue.titles) shapes.set(TITLE_MAP, [width, TITLE_WIDTH]);
  for (const index of range(layers)) {
    for (const name in layer) shapes.set(`${SCORER}layers.${index}.${name}`, layer[name]);
  }
  return shapes.set(`${SCORER}norm`, [width]);
}

/** The scorer's weights other than the item embeddings, by name. None of these is large enough to come in parts. */
export function networkWeights(parts: DeviceTensors): DeviceTensors {
  const own = Object.entries(parts).filter(([key]) => !key.startsWith(ITEM_EMBEDDINGS));
  return Object.fromEntries(own.map(([key, tensor]) => [key.replace(/#0$/, ""), tensor]));
}

/** Seeded starting values. Attention starts out favouring recent items, in some heads more than in others. */
export function initialScorer(
  settings: ScorerSettings,
  catalogue: ItemCatalogue,
  seed: number,
): TensorSource {
  return generatedSource(scorerShapes(settings, catalogue), (name, shape) => {
    const random = new Random(seed, "initial", name);
    const values = new Float32Array(elementCount(shape));
    if (shape.length === 1) return values.fill(1);
    if (name.endsWith(".distance_bias")) {
      const { heads } = settings;
      return values.map((_, at) => -Math.log1p(Math.floor(at / heads)) * (1 + at % heads) / heads);
    }
    const deviation = name === TITLE_MAP ? TITLE_DEVIATION : DEVIATION;
    return values.map(() => deviation * random.normal());
  });
}

/**
 * An earlier scorer's weights for a new catalogue: items that it knew keep their rows, and the others start fresh.
 * The new titles must have been reduced with the earlier projection.
 * @throws InputError if the earlier scorer has another architecture.
 */
export function carryOverScorer(
  earlier: { readonly catalogue: ItemCatalogue; readonly weights: TensorSource },
  settings: ScorerSettings,
  catalogue: ItemCatalogue,
  seed: number,
): TensorSource {
  const fresh = initialScorer(settings, catalogue, seed);
  const { width } = settings;
  checkShapes(
    earlier.weights.shapes,
    new Map(fresh.shapes).set(ITEM_EMBEDDINGS, [earlier.catalogue.size + 1, width]),
    "The earlier model's scorer does not fit the [model] settings of this run",
  );
  return generatedSource(fresh.shapes, async (name) => {
    const old = (await earlier.weights.read(name)).data as Float32Array;
    if (name !== ITEM_EMBEDDINGS) return old;
    const { data } = await fresh.read(name);
    catalogue.items.forEach(({ id }, row) => {
      const from = earlier.catalogue.rowOf(id);
      if (from !== undefined) data.set(rowOf(old, from, width), row * width);
    });
    data.set(rowOf(old, earlier.catalogue.size, width), catalogue.size * width);
    return data;
  });
}
