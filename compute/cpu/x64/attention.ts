/** The kernels of causal attention over blocks of memory, forwards and back. */
import { assign } from "./assign.ts";
import { copy } from "./copy.ts";
import { add, div, exp, fma, max, mul, sub } from "./formula.ts";
import { multiply } from "./multiply.ts";
import { type AttentionSettings, KEYS, Panel, QUERIES } from "./panel.ts";
import { first, spansOf, type View } from "./view.ts";
import type { Writer } from "./writer.ts";

export const BELOW_ALL_SCORES = -3e38;
const [TOP, TOTAL] = [0, 1].map((start) => ({ start, length: 1 }));

/**
 * Takes the queries, the mask, and each block's keys and values in turn. Gives what is seen, and for each query its top
 * score and its sum of exponentials below that.
 */
export function attention(
  writer: Writer,
  [queries, ...context]: View[],
  [seen, scales]: View[],
  settings: AttentionSettings,
): void {
  const [kvHeads, sequences, perHead, tokens, width] = queries.shape;
  const [groups] = context[0].shape;
  const tall = [width, QUERIES];
  const scratch = { asking: tall, sum: tall, scores: [KEYS, QUERIES], rows: [4, QUERIES] };
  const heads = [kvHeads, groups, sequences / groups, perHead].map((count) => [count, 1] as const);

  writer.share(heads, scratch, ([kvHead, group, sequence, head], room) => {
    for (const span of spansOf(tokens, QUERIES)) {
      const panel = new Panel(writer, [kvHead, group, sequence, head], groups, span);
      const [asking, sum, rows] = [room.asking, room.sum, room.rows].map((view) => panel.inLanes(view));
      const [top, total, earlierTop, fading] = spansOf(4, 1).map((row) => rows.rows(row));
      copy(writer, panel.filled(asking), panel.rowsOf(queries).transposed);
      assign(writer, [sum, 0]);
      assign(writer, [top, BELOW_ALL_SCORES], [earlierTop, BELOW_ALL_SCORES], [total, 0]);
      panel.meet(asking, context, settings, room.scores, ({ rowsOf, scores }) => {
        assign(writer, [top, max(top, scores)]);
        // What was gathered under a lower top score fades to match the new one.
        const fade = exp(sub(earlierTop, top));
        assign(writer, [fading, fade], [total, mul(total, fade)], [earlierTop, top]);
        const shares = exp(sub(scores, top));
        assign(writer, [scores, shares], [total, add(total, shares)]);
        assign(writer, [sum, mul(sum, fading)]);
        multiply(writer, sum, rowsOf(context.slice(1)).values.transposed, scores, "add");
      });
      assign(writer, [sum, div(sum, total)]);
      copy(writer, panel.rowsOf(seen), panel.filled(sum).transposed);
      copy(writer, panel.columnsOf(scales), panel.filled(rows.rows(first(2))));
    }
  });
}

/**
 * Takes the gradient of what was seen, then the outputs and inputs of `attention`. Gives the gradients of the queries and
 * of the memory. A task has one head of one group to itself, since all its queries add to the same keys' gradients.
 */
export function attentionGradients(
  writer: Writer,
  [seed, seen, scales, queries, ...context]: View[],
  [byQuery, ...byMemory]: View[],
  settings: AttentionSettings,
): void {
  const [kvHeads, sequences, perHead, tokens, width] = queries.shape;
  const [groups] = context[0].shape;
  const [tall, byKey] = [width, KEYS].map((rows) => [rows, QUERIES]);
  const scratch = { asking: tall, pull: tall, sum: tall, scores: byKey, byScore: byKey, rows: [3, QUERIES] };

  writer.share([[kvHeads, 1], [groups, 1]], scratch, ([kvHead, group], room) => {
    for (const whole of byMemory) {
      const rows = whole.shape[1] / groups * whole.shape[2];
      assign(writer, [whole.reshaped(kvHeads, groups, rows, width).pick(kvHead, group), 0]);
    }
    const lookBack = (panel: Panel): void => {
      const [asking, pull, sum, rows] = [room.asking, room.pull, room.sum, room.rows].map((view) =>
        panel.inLanes(view)
      );
      const [top, scale, centre] = spansOf(3, 1).map((row) => rows.rows(row));
      const [ownQueries, ownSeed] = [panel.rowsOf(queries), panel.rowsOf(seed)];
      const ownScales = panel.columnsOf(scales);
      copy(writer, panel.filled(asking), ownQueries.transposed);
      copy(writer, panel.filled(pull), ownSeed.transposed);
      copy(writer, panel.filled(sum), panel.rowsOf(seen).transposed);
      assign(
        writer,
        [panel.filled(top), ownScales.rows(TOP)],
        [panel.filled(scale), div(1, ownScales.rows(TOTAL))],
        [panel.filled(centre), 0],
      );
      // The softmax's gradient subtracts each query's mean under its shares. That mean is also this, far smaller, sum.
      assign(writer, [centre, fma(sum, pull, centre)], [sum, 0]);
      panel.meet(asking, context, settings, room.scores, ({ rowsOf, scores }) => {
        const [{ keys, values }, gradients] = [context.slice(1), byMemory].map(rowsOf);
        const byScore = panel.inLanes(room.byScore.rows(first(scores.shape[0])));
        multiply(writer, byScore, values, pull, "set");
        const shares = mul(exp(sub(scores, top)), scale);
        assign(writer, [scores, shares], [byScore, mul(shares, sub(byScore, centre))]);
        multiply(writer, gradients.values, panel.filled(scores), ownSeed, "add");
        multiply(writer, gradients.keys, panel.filled(byScore), ownQueries, "add");
        multiply(writer, sum, keys.transposed, byScore, "add");
      });
      copy(writer, panel.rowsOf(byQuery), panel.filled(sum).transposed);
    };
    writer.each([sequences / groups, 1], (sequence) =>
      writer.each([perHead, 1], (head) => {
        for (const span of spansOf(tokens, QUERIES)) {
          lookBack(new Panel(writer, [kvHead, group, sequence, head], groups, span));
        }
      }));
  });
}
