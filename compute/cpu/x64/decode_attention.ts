/**
 * The kernel of attention while decoding. A task takes several completions of one prompt, so that they read its keys and
 * values once. Scores lie key by key with a query in each lane, as in ./panel.ts, but all of them are kept.
 */
import { chunks } from "../../../base/lists.ts";
import { assign } from "./assign.ts";
import { MIN_SCORE } from "./attention.ts";
import { copy } from "./copy.ts";
import { dotProducts } from "./dot_products.ts";
import type { Emitter } from "./emitter.ts";
import { multiply } from "./microkernel.ts";
import { first, type Operand, type Span, spansOf } from "./operand.ts";
import { byGroup, KEYS, QUERIES } from "./panel.ts";
import { add, div, exp, max, mul, sub } from "./tree.ts";

/** One sequence's dot products are padded to a multiple of this many lanes. The extra lanes gain zeros. */
const SPILL = 4;
const DOT_PRODUCT_KEYS = 12;

const roundUp = (count: number, unit: number): number => unit * Math.ceil(count / unit);

/** How many lanes the workspace needs for each sequence, however few share a task. */
export function workspaceLanes(queriesOfSequence: number): number {
  return roundUp(queriesOfSequence + SPILL - 1, 16);
}

export function decodeAttention(
  emitter: Emitter,
  // [kvHeads, sequences, queries of a sequence, headWidth]; [groups, 1, tokens, keys]; [tokens, QUERIES], which is 1
  // where a lane's query is that token's; and the keys and values of the prompt, then of the sequences' own blocks.
  [queries, mask, tokenOfLane, promptKeys, promptValues, ...own]: Operand[],
  [output, workspace]: Operand[], // The workspace is [kvHeads, sequences, keys, `workspaceLanes`].
): void {
  const [groups, , , visible] = mask.shape;
  const [kvHeads, , perGroup, each, width] = byGroup(queries, groups).shape;
  const wanted = Math.ceil(perGroup * kvHeads * groups / emitter.threads);
  const together = Math.min(
    Math.floor(QUERIES / each),
    Math.max(wanted, Math.floor(emitter.lanes / each), 1),
  );
  const buffers = {
    rows: [QUERIES, width],
    packed: [width, QUERIES],
    padded: [roundUp(each, SPILL), width],
    stats: [2, QUERIES],
  };

  emitter.parallelFor(
    [[kvHeads, 1], [groups, 1], [perGroup, together]],
    buffers,
    ([kvHead, group, sequences], scratch) => {
      const ours = (whole: Operand): Operand => byGroup(whole, groups).pick(kvHead, group).rows(sequences);
      const count = sequences.length * each;
      const lanes = first(roundUp(count, emitter.lanes));
      const stride = roundUp(count + SPILL - 1, 16);
      const room = ours(workspace).reshaped(sequences.length * visible * workspace.shape[3]);
      const all = room.rows(first(visible * stride)).reshaped(visible, stride);
      const [scores, packed, stats] = [all, scratch.packed, scratch.stats].map((x) => x.columns(lanes));
      const [rowMax, total] = spansOf(2, 1).map((row) => stats.rows(row));
      const inPrompt = first(promptKeys.shape[2]);
      const result = ours(output).reshaped(count, width);

      /** For each block of a sequence's own tokens: its keys and values, and their rows among the scores. */
      const ownBlocks = (sequence: Span): { keys: Operand; values: Operand; scores: Operand }[] => {
        let start = inPrompt.length;
        return chunks(own, 2).map((pair) => {
          const [keys, values] = pair.map((whole) => ours(whole).pick(sequence));
          const rows = { start, length: keys.shape[0] };
          start += rows.length;
          return { keys, values, scores: all.rows(rows) };
        });
      };

      assign(emitter, [scratch.rows.rows(first(count)), ours(queries).reshaped(count, width)]);
      copy(emitter, packed, scratch.rows.rows(lanes).transposed);
      multiply(emitter, scores, mask.pick(group, first(1)).transposed, tokenOfLane.columns(lanes), "set");
      multiply(emitter, scores.rows(inPrompt), promptKeys.pick(kvHead, group), packed, "add");
      assign(emitter, [scratch.padded, 0]);
      for (const sequence of spansOf(sequences.length, 1)) {
        assign(emitter, [scratch.padded.rows(first(each)), ours(queries).pick(sequence)]);
        for (const { keys, scores } of ownBlocks(sequence)) {
          const itsLanes = scores.columns({ start: sequence.start * each, length: scratch.padded.shape[0] });
          emitter.loop(
            [keys.shape[0], DOT_PRODUCT_KEYS],
            (span) => dotProducts(emitter, itsLanes.rows(span), keys.rows(span), scratch.padded, "add"),
          );
        }
      }

      assign(emitter, [rowMax, MIN_SCORE], [total, 0]);
      assign(emitter, [rowMax, max(rowMax, scores)]);
      const probs = exp(sub(scores, rowMax));
      assign(emitter, [scores, probs], [total, add(total, probs)]);
      assign(emitter, [total, div(1, total)]);
      assign(emitter, [scores, mul(scores, total)]);

      assign(emitter, [result, 0]);
      emitter.loop([inPrompt.length, KEYS], (span) => {
        const probs = scores.rows(span).columns(first(count)).transposed;
        multiply(emitter, result, probs, promptValues.pick(kvHead, group).rows(span), "add");
      });
      for (const sequence of spansOf(sequences.length, 1)) {
        const its = { start: sequence.start * each, length: each };
        for (const { values, scores } of ownBlocks(sequence)) {
          multiply(emitter, result.rows(its), scores.columns(its).transposed, values, "add");
        }
      }
    },
  );
}
