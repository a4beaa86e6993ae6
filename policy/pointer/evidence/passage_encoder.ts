import type { ModelSettings } from "../../../configs/schema/model.ts";
import type { Example } from "../../../ranking/example.ts";
import type { TextEncoder } from "../../nn/encoder/encoder.ts";
import { vectorWidth } from "../../nn/encoder/folder.ts";
import { type FeatureExtractor, type Features, isEncoded } from "../features.ts";
import { checkEvidence, encodeEvidence } from "./encodings.ts";
import { evidenceFeatures } from "./features.ts";
import type { DocumentFrequencies } from "./word_weights.ts";

/** A frozen text encoder, and the weights of words. */
export class PassageEncoder implements FeatureExtractor {
  readonly features: Features;

  constructor(
    private readonly encoder: TextEncoder,
    frequencies: DocumentFrequencies,
    private readonly settings: ModelSettings,
  ) {
    this.features = evidenceFeatures(frequencies, vectorWidth(encoder.folder), settings);
  }

  async encode(examples: readonly Example[]): Promise<readonly Example[]> {
    examples.forEach(checkEvidence);
    if (examples.every(isEncoded)) return examples;
    return await encodeEvidence(examples, this.encoder, this.settings);
  }

  [Symbol.dispose](): void {
    this.encoder[Symbol.dispose]();
  }
}
