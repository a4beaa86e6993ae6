/** The kernels of causal attention over blocks of the KV cache, forwards and back. */
import { assign } from "./assign.ts";
import { copy } from "./copy.ts";
import type { Emitter } from "./emitter.ts";
import { add, div, exp, fma, max, mul, sub } from "./formula.ts";
import { multiply } from "./microkernel.ts";
import { type AttentionSettings, KEYS, Panel, QUERIES } from "./panel.ts";
import { first, spansOf, type View } from "./view.ts";

export const MIN_SCORE = -3e38;
const [TOP, TOTAL] = [0, 1].map((start) => ({ start, length: 1 }));

/**
 * Takes the queries, the mask, and each block's keys and values in turn. Gives the output, and for each query its top
 * score and its sum of exponentials below that.
 */
export function attention(
  emitter: Emitter,
  [queries, ...context]: View[],
  [output, scales]: View[],
  settings: AttentionSettings,
): void {
  const [kvHeads, sequences, perHead, tokens, width] = queries.shape;
  const [groups] = context[0].shape;
  const tall = [width, QUERIES];
  const scratch = { packedQueries: tall, sum: tall, scores: [KEYS, QUERIES], rows: [4, QUERIES] };
  const heads = [kvHeads, groups, sequences / groups, perHead].map((count) => [count, 1] as const);

  emitter.parallelFor(heads, scratch, ([kvHead, group, sequence, head], scratch) => {
    for (const span of spansOf(tokens, QUERIES)) {
      const panel = new Panel(emitter, [kvHead, group, sequence, head], groups, span);
      const [packedQueries, sum, rows] = [scratch.packedQueries, scratch.sum, scratch.rows].map((view) =>
        panel.inLanes(view)
      );
      const [top, total, earlierTop, rescale] = spansOf(4, 1).map((row) => rows.rows(row));
      copy(emitter, panel.filled(packedQueries), panel.rowsOf(queries).transposed);
      assign(emitter, [sum, 0]);
      assign(emitter, [top, MIN_SCORE], [earlierTop, MIN_SCORE], [total, 0]);
      panel.forEachKeyBlock(packedQueries, context, settings, scratch.scores, ({ rowsOf, scores }) => {
        assign(emitter, [top, max(top, scores)]);
        // Online softmax: the sums so far are rescaled to the new top score.
        const factor = exp(sub(earlierTop, top));
        assign(emitter, [rescale, factor], [total, mul(total, factor)], [earlierTop, top]);
        const probs = exp(sub(scores, top));
        assign(emitter, [scores, probs], [total, add(total, probs)]);
        assign(emitter, [sum, mul(sum, rescale)]);
        multiply(emitter, sum, rowsOf(context.slice(1)).values.transposed, scores, "add");
      });
      assign(emitter, [sum, div(sum, total)]);
      copy(emitter, panel.rowsOf(output), panel.filled(sum).transposed);
      copy(emitter, panel.columnsOf(scales), panel.filled(rows.rows(first(2))));
    }
  });
}

/**
 * Takes the gradient of the output, then the outputs and inputs of `attention`. Gives the gradients of the queries and
 * of the KV cache. A task has one head of one group to itself, since all its queries add to the same keys' gradients.
 */
export function attentionGradients(
  emitter: Emitter,
  [gradOutput, output, scales, queries, ...context]: View[],
  [gradQueries, ...gradCache]: View[],
  settings: AttentionSettings,
): void {
  const [kvHeads, sequences, perHead, tokens, width] = queries.shape;
  const [groups] = context[0].shape;
  const [tall, byKey] = [width, KEYS].map((rows) => [rows, QUERIES]);
  const scratch = {
    packedQueries: tall,
    packedGradOutput: tall,
    sum: tall,
    scores: byKey,
    gradScores: byKey,
    rows: [3, QUERIES],
  };

  emitter.parallelFor([[kvHeads, 1], [groups, 1]], scratch, ([kvHead, group], scratch) => {
    for (const whole of gradCache) {
      const rows = whole.shape[1] / groups * whole.shape[2];
      assign(emitter, [whole.reshaped(kvHeads, groups, rows, width).pick(kvHead, group), 0]);
    }
    const backwardTile = (panel: Panel): void => {
      const [packedQueries, packedGradOutput, sum, rows] = [
        scratch.packedQueries,
        scratch.packedGradOutput,
        scratch.sum,
        scratch.rows,
      ].map((view) => panel.inLanes(view));
      const [top, scale, centre] = spansOf(3, 1).map((row) => rows.rows(row));
      const [ownQueries, ownSeed] = [panel.rowsOf(queries), panel.rowsOf(gradOutput)];
      const ownScales = panel.columnsOf(scales);
      copy(emitter, panel.filled(packedQueries), ownQueries.transposed);
      copy(emitter, panel.filled(packedGradOutput), ownSeed.transposed);
      copy(emitter, panel.filled(sum), panel.rowsOf(output).transposed);
      assign(
        emitter,
        [panel.filled(top), ownScales.rows(TOP)],
        [panel.filled(scale), div(1, ownScales.rows(TOTAL))],
        [panel.filled(centre), 0],
      );
      // The softmax's gradient subtracts each query's mean under its probabilities. That mean is also this, far smaller, sum.
      assign(emitter, [centre, fma(sum, packedGradOutput, centre)], [sum, 0]);
      panel.forEachKeyBlock(packedQueries, context, settings, scratch.scores, ({ rowsOf, scores }) => {
        const [{ keys, values }, gradients] = [context.slice(1), gradCache].map(rowsOf);
        const gradScores = panel.inLanes(scratch.gradScores.rows(first(scores.shape[0])));
        multiply(emitter, gradScores, values, packedGradOutput, "set");
        const probs = mul(exp(sub(scores, top)), scale);
        assign(emitter, [scores, probs], [gradScores, mul(probs, sub(gradScores, centre))]);
        multiply(emitter, gradients.values, panel.filled(scores), ownSeed, "add");
        multiply(emitter, gradients.keys, panel.filled(gradScores), ownQueries, "add");
        multiply(emitter, sum, keys.transposed, gradScores, "add");
      });
      copy(emitter, panel.rowsOf(gradQueries), panel.filled(sum).transposed);
    };
    emitter.loop([sequences / groups, 1], (sequence) =>
      emitter.loop([perHead, 1], (head) => {
        for (const span of spansOf(tokens, QUERIES)) {
          backwardTile(new Panel(emitter, [kvHead, group, sequence, head], groups, span));
        }
      }));
  });
}
