/**
 * The kernels of attention. A panel of queries meets a few keys at a time, so scores never leave the cache. Scores lie
 * key by key, with a query in each lane: then keys and values need no copy, and no sum goes across a vector.
 */
import { chunks } from "../../../base/lists.ts";
import { assign } from "./assign.ts";
import { copy } from "./copy.ts";
import { add, div, exp, fma, max, mul, sub } from "./formula.ts";
import { multiply } from "./multiply.ts";
import { first, type Span, spansOf, type View } from "./view.ts";
import type { Writer } from "./writer.ts";

export interface AttentionSettings {
  /** How many of the prompt's blocks may hold padding. */
  readonly paddedBlocks: number;
}

/** These set the order of sums, so they are the same for every instruction set. */
const QUERIES = 64;
const KEYS = 96;
const BELOW_ALL_SCORES = -3e38;
const [TOP, TOTAL] = [0, 1].map((start) => ({ start, length: 1 }));

/** Some keys, and the scores of a panel's queries for them. */
interface Meeting {
  /** These keys' rows, [keys, headWidth], in a list that is laid out like the memory. */
  rowsOf(memory: readonly View[]): { keys: View; values: View };
  readonly scores: View; // [keys, lanes]
}

/** The queries of one sequence and head for some tokens. */
class Panel {
  readonly lanes: number;

  constructor(
    private readonly writer: Writer,
    private readonly place: readonly [kvHead: Span, group: Span, sequence: Span, head: Span],
    private readonly groups: number,
    private readonly tokens: Span,
  ) {
    this.lanes = writer.lanes * Math.ceil(tokens.length / writer.lanes);
  }

  /** From [kvHeads, sequences, queries of that head, tokens, any]. */
  rowsOf(whole: View): View {
    return this.#ownOf(whole).rows(this.tokens);
  }

  /** From [kvHeads, sequences, queries of that head, 2, tokens]. */
  columnsOf(whole: View): View {
    return this.#ownOf(whole).columns(this.tokens);
  }

  /** Scratch space, with a lane for each query. The lanes past the last query hold anything, and affect no others. */
  inLanes(room: View): View {
    return room.columns(first(this.lanes));
  }

  filled(room: View): View {
    return room.columns(first(this.tokens.length));
  }

  /** Computes the scores for every key up to the panel's last token. `queries` is [headWidth, lanes]. */
  meet(
    queries: View,
    [mask, ...memory]: readonly View[],
    { paddedBlocks }: AttentionSettings,
    room: View,
    visit: (meeting: Meeting) => void,
  ): void {
    const { writer, tokens, place: [kvHead, group, sequence] } = this;
    let start = 0;
    chunks(memory, 2).forEach(([{ shape: [, , length] }], block, { length: blocks }) => {
      const isFresh = block === blocks - 1;
      const blockMask = mask.pick(group, first(1)).rows(tokens).columns({ start, length });
      writer.each([isFresh ? tokens.start + tokens.length : length, KEYS], (span) => {
        const rowsOf: Meeting["rowsOf"] = (memory) => {
          const [keys, values] = chunks(memory, 2)[block].map((whole) =>
            this.#byGroup(whole).pick(kvHead, group, isFresh ? sequence : first(1)).rows(span)
          );
          return { keys, values };
        };
        const scores = this.inLanes(room.rows(first(span.length)));
        const isMasked = isFresh || block < paddedBlocks;
        if (isMasked) copy(writer, this.filled(scores), blockMask.columns(span).transposed);
        multiply(writer, scores, rowsOf(memory).keys, queries, isMasked ? "add" : "set");
        visit({ rowsOf, scores });
      });
      start += length;
    });
  }

  #ownOf(whole: View): View {
    return this.#byGroup(whole).pick(...this.place);
  }

  #byGroup(whole: View): View {
    const [kvHeads, sequences, ...rest] = whole.shape;
    return whole.reshaped(kvHeads, this.groups, sequences / this.groups, ...rest);
  }
}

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
      const [ownQueries, ownSeed, ownScales] = [
        panel.rowsOf(queries),
        panel.rowsOf(seed),
        panel.columnsOf(scales),
      ];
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
