/**
 * How attention is cut up. As in FlashAttention, a panel of queries takes a few keys at a time, so scores never leave the cache. Scores lie key
 * by key, with a query in each lane: then keys and values need no copy, and no sum goes across a vector.
 */
import { chunks } from "../../../base/lists.ts";
import { copy } from "./copy.ts";
import type { Emitter } from "./emitter.ts";
import { multiply } from "./microkernel.ts";
import { first, type Span, type View } from "./view.ts";

export interface AttentionSettings {
  /** How many of the prompt's blocks may hold padding. */
  readonly paddedBlocks: number;
}

/** These set the order of sums, so they are the same for every instruction set. */
export const QUERIES = 64;
export const KEYS = 96;

/** Some keys, and the scores of a panel's queries for them. */
interface KeyBlock {
  /** These keys' rows, [keys, headWidth], in a list that is laid out like the KV cache. */
  rowsOf(cache: readonly View[]): { keys: View; values: View };
  readonly scores: View; // [keys, lanes]
}

/** The queries of one sequence and head for some tokens. */
export class Panel {
  readonly lanes: number;

  constructor(
    private readonly emitter: Emitter,
    private readonly place: readonly [kvHead: Span, group: Span, sequence: Span, head: Span],
    private readonly groups: number,
    private readonly tokens: Span,
  ) {
    this.lanes = emitter.lanes * Math.ceil(tokens.length / emitter.lanes);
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
  inLanes(scratch: View): View {
    return scratch.columns(first(this.lanes));
  }

  /** The same space without those lanes. */
  filled(scratch: View): View {
    return scratch.columns(first(this.tokens.length));
  }

  /** Computes the scores for every key up to the panel's last token. `queries` is [headWidth, lanes]. */
  forEachKeyBlock(
    queries: View,
    [mask, ...cache]: readonly View[],
    { paddedBlocks }: AttentionSettings,
    scratch: View,
    visit: (meeting: KeyBlock) => void,
  ): void {
    const { emitter, tokens, place: [kvHead, group, sequence] } = this;
    let start = 0;
    const lengths = chunks(cache, 2).map(([keys]) => keys.shape[2]);
    lengths.forEach((length, block) => {
      const isFresh = block === lengths.length - 1;
      const blockMask = mask.pick(group, first(1)).rows(tokens).columns({ start, length });
      emitter.loop([isFresh ? tokens.start + tokens.length : length, KEYS], (span) => {
        const rowsOf: KeyBlock["rowsOf"] = (cache) => {
          const [keys, values] = chunks(cache, 2)[block].map((whole) =>
            this.#byGroup(whole).pick(kvHead, group, isFresh ? sequence : first(1)).rows(span)
          );
          return { keys, values };
        };
        const scores = this.inLanes(scratch.rows(first(span.length)));
        const isMasked = isFresh || block < paddedBlocks;
        if (isMasked) copy(emitter, this.filled(scores), blockMask.columns(span).transposed);
        multiply(emitter, scores, rowsOf(cache).keys, queries, isMasked ? "add" : "set");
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
