import { sum } from "../base/lists.ts";
import type { Shape } from "../compute/backend.ts";
import { Checksum } from "../runtime/checksum.ts";
import { bytesOf } from "../storage/safetensors/numbers.ts";
import { applyDelta, bfloat16File, deltaOf, joinDeltas } from "./weight_delta.ts";

/** Weights that can be read in bfloat16, one at a time. */
export interface Roundable {
  readonly shapes: ReadonlyMap<string, Shape>;
  readBfloat16(name: string): Promise<Uint16Array>;
}

/** A safetensors file that is read piece by piece. */
export interface WeightsFile {
  readonly size: number;
  chunks(): Iterable<Uint8Array> | AsyncIterable<Uint8Array>;
}

export interface RoundedVersion extends WeightsFile {
  readonly checksum: string;
  /** The delta from the previous version, whose checksum is `from`. */
  readonly delta?: { readonly from: string; readonly bytes: Uint8Array };
}

/** One bfloat16 copy of the latest weights in main memory. Earlier versions follow from it by undoing deltas. */
export class RoundedCopy {
  /** Each delta has the number of the version that it led to. */
  readonly #tensors = new Map<
    string,
    { bits: Uint16Array; deltas: { number: number; bytes: Uint8Array }[] }
  >();
  #versions = 0;
  #checksum?: string;

  /** @param earlierVersions How many before the latest stay readable. */
  constructor(private readonly earlierVersions: number) {}

  async advance(weights: Roundable): Promise<RoundedVersion> {
    const number = ++this.#versions;
    const { header, names } = bfloat16File(weights.shapes);
    const checksum = new Checksum().add(header);
    const changes: Uint8Array[] = [];
    for (const name of names) {
      const [before, bits] = [this.#tensors.get(name), await weights.readBfloat16(name)];
      if (before) changes.push(deltaOf(before.bits, bits));
      // One more is kept, since an actor may be pulling the oldest version meanwhile.
      const deltas = before ? [...before.deltas, { number, bytes: changes.at(-1)! }] : [];
      this.#tensors.set(name, { bits, deltas: deltas.slice(-1 - this.earlierVersions) });
      checksum.add(bytesOf(bits));
    }
    const from = this.#checksum;
    this.#checksum = checksum.text;
    return {
      checksum: checksum.text,
      delta: from === undefined ? undefined : { from, bytes: joinDeltas(changes) },
      size: header.length + sum([...this.#tensors.values()].map(({ bits }) => bits.byteLength)),
      chunks: () => this.#read(header, names, number),
    };
  }

  *#read(header: Uint8Array, names: readonly string[], version: number): Iterable<Uint8Array> {
    yield header;
    for (const name of names) {
      const { bits, deltas } = this.#tensors.get(name)!;
      const later = deltas.filter(({ number }) => number > version);
      const own = later.length > 0 ? bits.slice() : bits;
      for (const { bytes } of later) applyDelta(own, bytes);
      yield bytesOf(own);
    }
  }
}
