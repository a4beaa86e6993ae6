import { range } from "../../base/lists.ts";
import type { Config } from "../../configs/config.ts";
import type { ModelSettings } from "../../configs/schema/model.ts";
import type { Architecture } from "../nn/transformer/architecture.ts";
import type { Spec } from "../spec.ts";
import { Catalogue } from "./catalogue.ts";
import { ItemCodec } from "./codec.ts";

const ROTARY_BASE = 10_000;

export interface ItemSpec extends Spec {
  readonly kind: "item";
  /** In the order of their tokens. */
  readonly items: readonly string[];
}

/** The item model without its weights. */
export interface ItemModel {
  readonly architecture: Architecture;
  readonly catalogue: Catalogue;
  codec(config: Config): ItemCodec;
}

export function itemModel({ config: { model }, items }: Pick<ItemSpec, "config" | "items">): ItemModel {
  const catalogue = new Catalogue(items, model.max_history);
  return {
    catalogue,
    architecture: itemArchitecture(model, catalogue.vocabulary),
    codec: (config) => new ItemCodec(catalogue, config),
  };
}

/** A small Qwen3-style decoder with tied embeddings. */
export function itemArchitecture(settings: ModelSettings, vocabulary: number): Architecture {
  const { width, heads } = settings;
  const headWidth = width / heads;
  return {
    vocabulary,
    width,
    feedForwardWidth: 2 * width,
    layers: range(settings.layers).map(() => "attention"),
    heads,
    kvHeads: settings.kv_heads,
    headWidth,
    rotaryFrequencies: range(headWidth / 2).map((pair) => ROTARY_BASE ** (-2 * pair / headWidth)),
    normEpsilon: 1e-6,
    zeroCentredNorms: false,
    queryKeyNorm: true,
    attentionGate: false,
    biases: [],
    tiedHead: true,
  };
}
