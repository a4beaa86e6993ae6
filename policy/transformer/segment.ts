import { range } from "../../base/lists.ts";
import type { DeviceTensors } from "../../compute/backend.ts";
import type { Tape } from "../autodiff/tape.ts";
import type { Architecture } from "./architecture.ts";

/** Added to a score, it rules the choice out. Finite, so that a row with no choice at all stays free of NaN. */
export const MASKED = -1e9;

/** Rounds a size up to one of four in each doubling, so that few shapes need compiling. */
export function bucket(size: number): number {
  const step = 2 ** Math.max(0, Math.floor(Math.log2(Math.max(1, size))) - 2);
  return Math.ceil(size / step) * step;
}

/** Rounds a number of tokens up, more finely than {@link bucket} where tokens are many. */
export function bucketTokens(tokens: number): number {
  const step = tokens <= 128 ? 4 : tokens <= 1024 ? 16 : 32;
  return Math.max(1, Math.ceil(tokens / step)) * step;
}

/** A run of tokens that goes through the layers as one batch. */
export interface Segment {
  readonly sequences: number;
  readonly tokens: number;
  /** For each group, how many tokens of padding its prompt starts with. */
  readonly padding: readonly number[];
  /** The tokens of the prompt, padding included, that came before. */
  readonly promptTokens: number;
  /** While decoding, how many rows each sequence's cache has, and how many of them are filled. */
  readonly cacheSize?: { readonly rows: number; readonly filled: number };
}

/**
 * What mixers need to know of a segment's place: `cos` and `sin` [tokens, rotated pairs];
 * `mask` [groups, 1, tokens, prompt + cache + tokens]; and `present` [sequences, tokens, 1].
 */
export function positionsOf(
  tape: Tape,
  segment: Segment,
  architecture: Architecture,
  window?: Architecture["slidingWindow"],
): DeviceTensors {
  const { sequences, tokens, padding } = segment;
  const { rotaryFrequencies } = window ?? architecture;
  const angles = anglesOf(segment, rotaryFrequencies);
  const byPair = [tokens, rotaryFrequencies.length];
  const mask = attentionMask(segment, window?.tokens);
  return {
    cos: tape.constant(new Float32Array(angles.map(Math.cos)), byPair),
    sin: tape.constant(new Float32Array(angles.map(Math.sin)), byPair),
    mask: tape.constant(mask, [padding.length, 1, tokens, mask.length / (padding.length * tokens)]),
    ...(architecture.gatedDelta && { present: tape.constant(presence(segment), [sequences, tokens, 1]) }),
  };
}

/** Padding counts as positions. Rotary attention sees only distances, so that changes nothing. */
function anglesOf({ tokens, promptTokens, cacheSize }: Segment, frequencies: readonly number[]): number[] {
  const start = promptTokens + (cacheSize?.filled ?? 0);
  return range(tokens).flatMap((token) => frequencies.map((frequency) => (start + token) * frequency));
}

function attentionMask(
  { tokens, padding, promptTokens, cacheSize }: Segment,
  window = Infinity,
): Float32Array {
  const earlier = promptTokens + (cacheSize?.filled ?? 0);
  const fresh = promptTokens + (cacheSize?.rows ?? 0);
  const columns = fresh + tokens;
  const mask = new Float32Array(padding.length * tokens * columns);
  padding.forEach((padded, group) => {
    for (let token = 0; token < tokens; token++) {
      const row = (group * tokens + token) * columns;
      mask.fill(MASKED, row, row + Math.min(padded, columns));
      mask.fill(MASKED, row + earlier, row + fresh);
      const tooOld = Math.max(0, earlier + token + 1 - window);
      mask.fill(MASKED, row, row + (tooOld > earlier ? fresh + tooOld - earlier : tooOld));
      mask.fill(MASKED, row + fresh + token + 1, row + columns);
      // Padding sees itself, since a row that is all masked has no usable log-sum-exp.
      mask[row + fresh + token] = 0;
    }
  });
  return mask;
}

/** Only prompts are padded on the left. Padding on the right comes after all that matters, and needs no mark. */
function presence({ sequences, tokens, padding, promptTokens }: Segment): Float32Array {
  const present = new Float32Array(sequences * tokens).fill(1);
  padding.forEach((padded, group) => {
    present.fill(0, group * tokens, group * tokens + Math.max(0, Math.min(tokens, padded - promptTokens)));
  });
  return present;
}
