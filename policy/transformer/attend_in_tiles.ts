/**
 * Attention over a long context, in tiles of scores that fit a processor's cache. Tiles above the diagonal are never
 * made, and of the rest only each row's log-sum-exp is saved.
 */
import type { Tensor } from "@tensorflow/tfjs";
import { chunks, mapValues, range } from "../../base/lists.ts";
import type { Tensors } from "../../compute/backend.ts";
import { withGradient } from "../../compute/gradient.ts";
import { tf } from "../../compute/tfjs.ts";
import type { Recall } from "../autodiff/operation.ts";
import { byOwner, sumOfRows } from "./attend.ts";
import type { Context } from "./mixer.ts";

/** About this many of a group's queries meet a block of keys at a time. */
const TILE_ROWS = 720;

/** One head's `keys` and `values`, [1, groups or sequences, keys, headWidth], and perhaps a `mask`. */
type Block = Tensors;

/** Like `attend`, over the prompt's blocks and `fresh`. */
export function attendInTiles(
  queries: Tensor, // [kvHeads, sequences, queries of that head, tokens, headWidth], scaled
  fresh: Tensors,
  { prompt, paddedBlocks, positions: { mask }, recall }: Context,
): Tensor {
  const [kvHeads, sequences, perHead, tokens] = queries.shape;
  const tiles = Math.ceil(sequences / mask.shape[0] * perHead * tokens / TILE_ROWS);
  const spans = chunks(range(tokens), Math.ceil(tokens / tiles));
  const maskOf = (row: number, rows: number, column: number, columns: number): Tensor =>
    tf.slice(mask, [0, 0, row, column], [-1, 1, rows, columns]);
  const byHead = (block: Tensors): Block[] => {
    const cut = mapValues(block, (tensor) => split(tensor, kvHeads, 0));
    return range(kvHeads).map((head) => mapValues(cut, (heads) => heads[head]));
  };

  let promptTokens = 0;
  const earlier = prompt.map((block, index) => {
    const length = block.keys.shape[2] as number;
    const padding: Tensors = index < paddedBlocks ? { mask: maskOf(0, 1, promptTokens, length) } : {};
    promptTokens += length;
    return byHead(block).map((own) => ({ ...own, ...padding }));
  });
  const causal = spans.map((span) => maskOf(span[0], span.length, promptTokens, span[0] + span.length));
  const latest = byHead(fresh);

  const seen = split(queries, kvHeads, 0).map((own, head) =>
    split(own, spans.map(({ length }) => length), 3).map((tile, index) => {
      const visible = mapValues(latest[head], (all) => tf.slice(all, 0, [-1, -1, causal[index].shape[3]!]));
      const blocks = [...earlier.map((heads) => heads[head]), { ...visible, mask: causal[index] }];
      return attendTile(tile, blocks, (key, compute) => recall(`${key}/${head}/${index}`, compute));
    })
  );
  return tf.concat(seen.map((tiles) => tf.concat(tiles, 3)));
}

function attendTile(queries: Tensor, blocks: readonly Block[], recall: Recall): Tensor {
  let found: ReturnType<typeof look> | undefined;
  const [seen, logSum] = (["seen", "logSum"] as const)
    .map((name) => recall(name, () => (found ??= look(queries, blocks))[name]));
  const inputs = [queries, ...blocks.flatMap(({ keys, values }) => [keys, values])];
  const masks = blocks.map(({ mask }) => mask ?? tf.scalar(0));
  const kept = [seen, logSum, ...inputs, ...masks];
  const result = withGradient(seen, inputs, kept, (seed, [seen, logSum, queries, ...rest]) => {
    const memory = chunks(rest.slice(0, 2 * blocks.length), 2);
    const masks = rest.slice(2 * blocks.length);
    // A last column of ones in the keys and values lets the products subtract these, which saves two passes.
    const shifted = withOffset(tf.reshape(queries, seed.shape), logSum);
    const centred = withOffset(seed, tf.sum(tf.mul(seed, seen), 1, true));
    // Scores lie key by key here, so that only one product of the three reads them across their rows.
    const gradients = memory.map(([keys, values], block) => {
      const scores = tf.matMul(withOnes(keys), byOwner(shifted, keys), false, true);
      const shares = tf.exp(maskedByKey(scores, masks[block]));
      const byScore = tf.mul(shares, tf.matMul(withOnes(values), byOwner(centred, keys), false, true));
      return {
        queries: tf.matMul(byScore, keys, true, false),
        memory: [tf.matMul(byScore, byOwner(queries, keys)), tf.matMul(shares, byOwner(seed, keys))],
      };
    });
    return [
      tf.reshape(sumOfRows(gradients.map(({ queries }) => queries)), queries.shape),
      ...gradients.flatMap(({ memory }) => memory),
    ];
  });
  return tf.reshape(result, queries.shape);
}

/** Attends to each block by itself, then weighs the blocks. Gives [rows, headWidth] and [rows, 1]. */
function look(queries: Tensor, blocks: readonly Block[]): { seen: Tensor; logSum: Tensor } {
  const parts = blocks.map(({ keys, values, mask }) => {
    const scores = tf.matMul(byOwner(queries, keys), keys, false, true);
    const { shares, logSum } = softmax(masked(scores, mask));
    return { seen: sumOfRows([tf.matMul(byOwner(shares, keys), values)]), logSum };
  });
  if (parts.length === 1) return parts[0];
  const { shares, logSum } = softmax(tf.concat(parts.map(({ logSum }) => logSum), 1));
  const weighed = tf.split(shares, parts.length, 1).map((share, block) => tf.mul(parts[block].seen, share));
  return { seen: sumOfRows(weighed), logSum };
}

/** The greatest share gives the log-sum-exp away, with no second exponential. */
function softmax(scores: Tensor): { shares: Tensor; logSum: Tensor } {
  const rows = tf.reshape(scores, [-1, scores.shape.at(-1) as number]);
  const shares = tf.softmax(rows);
  return { shares, logSum: tf.sub(tf.max(rows, 1, true), tf.log(tf.max(shares, 1, true))) };
}

/** `mask` is [groups, 1, tokens or 1, keys]. */
function masked(scores: Tensor, mask?: Tensor): Tensor {
  return mask ? tf.add(tf.reshape(scores, mask.shape.with(1, -1)), mask) : scores;
}

/** The same for `scores` [1, groups or sequences, keys, queries]. A scalar `mask` stands for none. */
function maskedByKey(scores: Tensor, mask: Tensor): Tensor {
  if (mask.rank === 0) return scores;
  const [groups, , tokens, keys] = mask.shape;
  const byKey = tf.reshape(tf.transpose(mask, [0, 1, 3, 2]), [groups, 1, keys, 1, tokens]);
  const spread = tf.reshape(scores, [groups, scores.shape[1] as number / groups, keys, -1, tokens]);
  return tf.reshape(tf.add(spread, byKey), scores.shape);
}

/** TensorFlow.js cannot take the gradient of a split into one part. */
function split(whole: Tensor, parts: number | number[], axis: number): Tensor[] {
  return (Array.isArray(parts) ? parts.length : parts) === 1 ? [whole] : tf.split(whole, parts, axis);
}

function withOffset(rows: Tensor, offset: Tensor): Tensor {
  return tf.concat([rows, tf.neg(offset)], 1);
}

function withOnes(block: Tensor): Tensor {
  return tf.concat([block, tf.ones(block.shape.with(3, 1))], 3);
}
