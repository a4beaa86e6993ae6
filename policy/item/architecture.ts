import { range } from "../../base/lists.ts";
import type { ModelSettings } from "../../configs/schema/model.ts";
import type { Architecture } from "../nn/transformer/architecture.ts";

const ROTARY_BASE = 10_000;

/** The built-in item model: a small Qwen3-style decoder with tied embeddings. */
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
