import type { Tensor, Tensor4D } from "@tensorflow/tfjs";
import type { Tensors } from "../../compute/backend.ts";
import { withGradient } from "../../compute/gradient.ts";
import { tf } from "../../compute/tfjs.ts";
import type { Recall } from "../autodiff/operation.ts";

/** The shares of attention are saved for the backward pass if they take no more room than this many queries. */
const SAVED_SHARES = 2;

/** Softmax attention over several blocks of memory at once. Gives [all rows of `queries`, headWidth]. */
export function attend(
  queries: Tensor4D, // [kvHeads, sequences, queries of that head × tokens, headWidth], scaled
  blocks: readonly Tensors[], // `keys` and `values`, by group or by sequence
  mask: Tensor, // [groups, 1, tokens, all blocks' tokens]
  recall: Recall,
): Tensor {
  const keys = blocks.map((block) => block.keys);
  const values = blocks.map((block) => block.values);
  const lengths = keys.map(({ shape }) => shape[2] as number);
  const isShort = mask.shape[3] as number <= SAVED_SHARES * queries.shape[3];
  const joined = recall(isShort ? "shares" : undefined, () => sharesOf(queries, keys, mask));
  const shares = (blocks.length > 1 ? tf.split(joined, lengths, 4) : [joined])
    .map((share, block) => byOwner(share, keys[block]));
  const seen = recall("seen", () => sumOfRows(shares.map((share, block) => tf.matMul(share, values[block]))));

  const inputs = [queries, ...keys, ...values];
  return withGradient(seen, inputs, [seen, ...inputs, ...shares], (seed, [seen, queries, ...rest]) => {
    const [keys, values, shares] = [0, 1, 2].map((part) =>
      rest.slice(part * blocks.length).slice(0, blocks.length)
    );
    // The softmax's gradient subtracts each row's mean under its shares. That mean is also this, far smaller, sum.
    const centre = tf.sum(tf.mul(seed, seen), 1, true);
    const byScore = shares.map((share, block) => {
      const byShare = tf.matMul(byOwner(seed, share), values[block], false, true);
      return tf.mul(share, tf.sub(byShare, byOwner(centre, share)));
    });
    return [
      tf.reshape(sumOfRows(byScore.map((scores, block) => tf.matMul(scores, keys[block]))), queries.shape),
      ...byScore.map((scores) => tf.matMul(scores, byOwner(queries, scores), true, false)),
      ...shares.map((share) => tf.matMul(share, byOwner(seed, share), true, false)),
    ];
  });
}

/** [kvHeads, groups, any, tokens, all blocks' tokens] */
function sharesOf(queries: Tensor4D, keys: readonly Tensor[], mask: Tensor): Tensor {
  const [groups, , tokens] = mask.shape;
  const scores = keys.map((block) => {
    const products = tf.matMul(byOwner(queries, block), block, false, true);
    return tf.reshape(products, [queries.shape[0], groups, -1, tokens, block.shape[2] as number]);
  });
  return tf.softmax(tf.add(scores.length > 1 ? tf.concat(scores, 4) : scores[0], mask));
}

/** Gathers `rows` by the groups or sequences that `block` has: [kvHeads, owners, any, last axis]. */
export function byOwner(rows: Tensor, block: Tensor): Tensor {
  return tf.reshape(rows, [...block.shape.slice(0, 2), -1, rows.shape.at(-1) as number]);
}

export function sumOfRows(terms: readonly Tensor[]): Tensor {
  return terms.map((term) => tf.reshape(term, [-1, term.shape.at(-1) as number])).reduce((a, b) =>
    tf.add(a, b)
  );
}
