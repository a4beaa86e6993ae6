import type { Tensor } from "@tensorflow/tfjs";
import { mapValues, range } from "../../../base/lists.ts";
import { tf } from "../../../compute/tfjs.ts";

/** The most tokens that are solved together. Longer chunks trade steps of the scan for larger inverses. */
const CHUNK_TOKENS = 64;

/** Each tensor is [heads, tokens, its width]; `betas` and `logDecays` have width 1. */
export type DeltaInputs = Readonly<Record<"queries" | "keys" | "values" | "betas" | "logDecays", Tensor>>;

export interface DeltaOutputs {
  readonly read: Tensor; // [heads, tokens, valueWidth]
  readonly state: Tensor; // [heads, keyWidth, valueWidth]
}

/**
 * The gated delta rule. At each token the state decays, the value stored under the token's key moves toward the
 * token's value by a share `beta`, and the query reads the state.
 */
export function deltaRule(inputs: DeltaInputs, state: Tensor): DeltaOutputs {
  const [heads, tokens, valueWidth] = inputs.values.shape;
  if (tokens === 1) return oneToken(inputs, state);

  const count = Math.ceil(tokens / CHUNK_TOKENS);
  const size = Math.ceil(tokens / count);
  const terms = chunkTerms(mapValues(inputs, (tensor) => intoChunks(tensor, count, size)) as DeltaInputs);
  const chunks = mapValues(terms, (tensor) => count > 1 ? tf.split(tensor, count) : [tensor]);
  const reads = range(count).map((index) => {
    const chunk = mapValues(chunks, (tensors) => tensors[index]) as ChunkTerms;
    const writes = tf.matMul(chunk.solver, tf.sub(chunk.values, tf.matMul(chunk.keysFromStart, state)));
    const read = tf.add(tf.matMul(chunk.queriesFromStart, state), tf.matMul(chunk.attention, writes));
    state = tf.add(tf.mul(state, chunk.decay), tf.matMul(chunk.keysToEnd, writes, true, false));
    return read;
  });
  const read = count > 1 ? tf.concat(reads, 1) : reads[0];
  return {
    read: count * size > tokens ? tf.slice(read, [0, 0, 0], [heads, tokens, valueWidth]) : read,
    state,
  };
}

function oneToken(
  { queries, keys, values, betas, logDecays }: DeltaInputs,
  before: Tensor,
): DeltaOutputs {
  const decayed = tf.mul(before, tf.exp(logDecays));
  const write = tf.mul(tf.sub(values, tf.matMul(keys, decayed)), betas);
  const state = tf.add(decayed, tf.matMul(keys, write, true, false));
  return { read: tf.matMul(queries, state), state };
}

/** [heads, tokens, width] as [count × heads, size, width]. Tokens of zeros fill up; they neither decay nor write. */
function intoChunks(tensor: Tensor, count: number, size: number): Tensor {
  if (count === 1) return tensor;
  const [heads, tokens, width] = tensor.shape;
  const filled = tf.pad(tensor, [[0, 0], [0, count * size - tokens], [0, 0]]);
  return tf.reshape(tf.transpose(tf.reshape(filled, [heads, count, -1]), [1, 0, 2]), [-1, size, width]);
}

type ChunkTerms = Readonly<
  Record<
    "solver" | "attention" | "values" | "keysFromStart" | "queriesFromStart" | "keysToEnd" | "decay",
    Tensor
  >
>;

/**
 * All of a chunk that does not depend on the state, for every chunk at once. Each token's write depends linearly
 * on the writes before it; `solver` solves that triangular system.
 */
function chunkTerms({ queries, keys, values, betas, logDecays }: DeltaInputs): ChunkTerms {
  const [batch, size] = keys.shape;
  const upTo = mask(size, (row, column) => column <= row);
  const after = mask(size, (row, column) => column > row);
  // Each span's decay is summed on its own. A difference of running sums would lose digits, and could overflow.
  const sumOver = (spans: Tensor, rows: Tensor): Tensor =>
    tf.matMul(tf.reshape(rows, [-1, size]), spans, false, true);
  const decayOver = (spans: Tensor): Tensor =>
    tf.reshape(tf.exp(sumOver(spans, logDecays)), [batch, size, 1]);
  const laterLogDecays = tf.mul(tf.reshape(logDecays, [batch, 1, size]), after);
  const decays = tf.reshape(tf.exp(sumOver(upTo, laterLogDecays)), [batch, size, size]);
  const between = tf.transpose(decays, [0, 2, 1]);

  const overlaps = tf.mul(tf.mul(tf.matMul(keys, keys, false, true), between), betas);
  const fromStart = decayOver(upTo);
  return {
    solver: tf.mul(invertUnitLower(overlaps), tf.reshape(betas, [batch, 1, size])),
    attention: tf.mul(tf.mul(tf.matMul(queries, keys, false, true), between), upTo),
    values,
    keysFromStart: tf.mul(keys, fromStart),
    queriesFromStart: tf.mul(queries, fromStart),
    keysToEnd: tf.mul(keys, decayOver(after)),
    decay: tf.exp(tf.sum(logDecays, 1, true)),
  };
}

/**
 * The inverse of each matrix with ones on its diagonal and the entries of `matrices` below it. Inverted diagonal
 * blocks are joined in pairs until one is left. Unlike a power series, this never builds terms that must cancel.
 */
function invertUnitLower(matrices: Tensor): Tensor {
  const size = matrices.shape[1] as number;
  const joints = (block: number): Tensor =>
    tf.mul(matrices, mask(size, (row, column) => row > column && Math.floor((row ^ column) / block) === 1));
  let inverse = tf.sub(mask(size, (row, column) => row === column), joints(1));
  for (let block = 2; block < size; block *= 2) {
    inverse = tf.sub(inverse, tf.matMul(inverse, tf.matMul(joints(block), inverse)));
  }
  return inverse;
}

function mask(size: number, holds: (row: number, column: number) => boolean): Tensor {
  const cells = Float32Array.from(
    range(size * size),
    (cell) => Number(holds(Math.floor(cell / size), cell % size)),
  );
  return tf.tensor2d(cells, [size, size]);
}
