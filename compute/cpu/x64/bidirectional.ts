/** The kernel of an encoder's attention, forwards only. As in panel.ts, scores lie key by key, with a query in each lane. */
import { assign } from "./assign.ts";
import { BELOW_ALL_SCORES } from "./attention.ts";
import { copy } from "./copy.ts";
import { add, div, exp, max, mul, sub } from "./formula.ts";
import { multiply } from "./multiply.ts";
import { QUERIES } from "./panel.ts";
import { first, spansOf, type View } from "./view.ts";
import type { Writer } from "./writer.ts";

/** A panel's scores for all keys lie on the stack. */
export const MOST_KEYS = 1024;

/** Reads each head where it lies among the columns, so nothing is transposed before or after. */
export function bidirectionalAttention(
  writer: Writer,
  [queries, keys, values, mask]: View[], // [sequences, tokens, width], and the mask [sequences, tokens]
  [output]: View[],
  { heads }: { readonly heads: number },
): void {
  const [sequences, tokens, width] = queries.shape;
  const headWidth = width / heads;
  const scratch = { panel: [headWidth, QUERIES], scores: [tokens, QUERIES], rows: [3, QUERIES] };

  writer.share([[sequences, 1], [width, headWidth]], scratch, ([sequence, head], room) => {
    const own = (whole: View): View => whole.pick(sequence).columns(head);
    writer.each([tokens, QUERIES], (span) => {
      const lanes = first(writer.lanes * Math.ceil(span.length / writer.lanes));
      const [panel, scores, rows] = [room.panel, room.scores, room.rows].map((view) => view.columns(lanes));
      const [top, total, ones] = spansOf(3, 1).map((row) => rows.rows(row));
      const filled = panel.columns(first(span.length));
      copy(writer, filled, own(queries).rows(span).transposed);
      assign(writer, [panel, mul(panel, headWidth ** -0.5)]);
      assign(writer, [top, BELOW_ALL_SCORES], [total, 0], [ones, 1]);
      // A product with ones spreads each key's mask across the lanes.
      multiply(writer, scores, mask.rows(sequence).transposed, ones, "set");
      multiply(writer, scores, own(keys), panel, "add");
      assign(writer, [top, max(top, scores)]);
      const shares = exp(sub(scores, top));
      assign(writer, [scores, shares], [total, add(total, shares)]);
      multiply(writer, panel, own(values).transposed, scores, "set");
      assign(writer, [panel, div(panel, total)]);
      copy(writer, own(output).rows(span), filled.transposed);
    });
  });
}
