/** The kernel of an encoder's attention, forwards only. As in panel.ts, scores lie key by key, with a query in each lane. */
import { assign } from "./assign.ts";
import { MIN_SCORE } from "./attention.ts";
import { copy } from "./copy.ts";
import type { Emitter } from "./emitter.ts";
import { multiply } from "./microkernel.ts";
import { first, type Operand, spansOf } from "./operand.ts";
import { QUERIES } from "./panel.ts";
import { add, div, exp, max, mul, sub } from "./tree.ts";

/** A panel's scores for all keys lie on the stack. */
export const MAX_KEYS = 1024;

/** Reads each head where it lies among the columns, so nothing is transposed before or after. */
export function bidirectionalAttention(
  emitter: Emitter,
  [queries, keys, values, mask, bias]: Operand[], // shaped as in inference.ts, with the first three by sequence
  [output]: Operand[],
  { heads }: { readonly heads: number },
): void {
  const [sequences, tokens, width] = queries.shape;
  const headWidth = width / heads;
  const scratch = { panel: [headWidth, QUERIES], scores: [tokens, QUERIES], rows: [3, QUERIES] };

  emitter.parallelFor([[sequences, 1], [heads, 1]], scratch, ([sequence, head], scratch) => {
    const own = (whole: Operand): Operand =>
      whole.pick(sequence).columns({ ...head, start: head.start * headWidth, length: headWidth });
    emitter.loop([tokens, QUERIES], (span) => {
      const lanes = first(emitter.lanes * Math.ceil(span.length / emitter.lanes));
      const [panel, scores, rows] = [scratch.panel, scratch.scores, scratch.rows].map((x) =>
        x.columns(lanes)
      );
      const [rowMax, total, ones] = spansOf(3, 1).map((row) => rows.rows(row));
      const filled = panel.columns(first(span.length));
      copy(emitter, filled, own(queries).rows(span).transposed);
      assign(emitter, [panel, mul(panel, headWidth ** -0.5)]);
      assign(emitter, [rowMax, MIN_SCORE], [total, 0], [ones, 1]);
      // A matmul with ones spreads each key's mask across the lanes.
      multiply(emitter, scores, mask.rows(sequence).transposed, ones, "set");
      multiply(emitter, scores, own(keys), panel, "add");
      if (bias) {
        const used = scores.columns(first(span.length));
        assign(emitter, [used, add(used, bias.pick(head).columns(span))]);
      }
      assign(emitter, [rowMax, max(rowMax, scores)]);
      const probs = exp(sub(scores, rowMax));
      assign(emitter, [scores, probs], [total, add(total, probs)]);
      multiply(emitter, panel, own(values).transposed, scores, "set");
      assign(emitter, [panel, div(panel, total)]);
      copy(emitter, own(output).rows(span), filled.transposed);
    });
  });
}
