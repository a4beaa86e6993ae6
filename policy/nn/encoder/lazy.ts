import type { Backend } from "../../../compute/backend.ts";
import { TextEncoder } from "./encoder.ts";
import type { EncoderInput, Encoding } from "./encoding.ts";
import type { EncoderFolder } from "./folder.ts";

/** An encoder that is loaded on first use. A process that is handed its encodings never loads it. */
export class LazyEncoder implements Disposable {
  #encoder?: TextEncoder;

  /** @param maxTokens Without it, as many as the encoder reads. */
  constructor(
    private readonly folder: EncoderFolder,
    private readonly maxTokens: number | undefined,
    private readonly backend: Backend,
  ) {}

  async encode(inputs: readonly EncoderInput[]): Promise<Encoding[]> {
    this.#encoder ??= await TextEncoder.open(this.folder, this.backend);
    return await this.#encoder.encode(inputs, { maxTokens: this.maxTokens ?? Infinity });
  }

  [Symbol.dispose](): void {
    this.#encoder?.[Symbol.dispose]();
  }
}
