import type { Backend } from "../../../compute/backend.ts";
import type { Example } from "../../../ranking/example.ts";
import { type EncoderFolder, vectorWidth } from "../../nn/encoder/folder.ts";
import { LazyEncoder } from "../../nn/encoder/lazy.ts";
import type { Features } from "../features.ts";
import { type FirstStage, isEncoded } from "../first_stage.ts";
import { checkEvidence, encodeEvidence } from "./encodings.ts";
import { evidenceFeatures } from "./features.ts";
import type { DocumentFrequencies } from "./word_weights.ts";

/** A frozen text encoder, and the weights of words. */
export class EvidenceStage implements FirstStage {
  readonly features: Features;
  readonly #encoder: LazyEncoder;

  constructor(
    private readonly folder: EncoderFolder,
    frequencies: DocumentFrequencies,
    maxTokens: number | undefined,
    backend: Backend,
  ) {
    this.features = evidenceFeatures(frequencies, vectorWidth(folder));
    this.#encoder = new LazyEncoder(folder, maxTokens, backend);
  }

  async encode(examples: readonly Example[]): Promise<readonly Example[]> {
    examples.forEach(checkEvidence);
    if (examples.every(isEncoded)) return examples;
    return await encodeEvidence(examples, this.folder.kind, (inputs) => this.#encoder.encode(inputs));
  }

  [Symbol.dispose](): void {
    this.#encoder[Symbol.dispose]();
  }
}
