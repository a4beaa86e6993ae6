import type { Tensor } from "@tensorflow/tfjs";
import type { DeviceTensor, Tensors } from "../../compute/backend.ts";
import { withGradient } from "../../compute/gradient.ts";
import { tf } from "../../compute/tfjs.ts";
import { type Multiply, operation, under } from "../autodiff/operation.ts";
import type { Pass } from "../autodiff/pass.ts";
import type { Architecture } from "./architecture.ts";
import { normalise } from "./norm.ts";
import { bucket } from "./segment.ts";
import { lookUp } from "./table.ts";

/** Logits exist for this many positions at a time: all those of a trained table, or those of one frozen part. */
export const LOGIT_ROWS = { trained: 256, frozen: 512 } as const;

const queries = operation(
  (inputs: Tensors, settings: { architecture: Architecture; temperature: number }) => {
    const all = tf.reshape(inputs.hidden, [-1, settings.architecture.width]);
    const normalised = normalise(
      inputs.rows ? tf.gather(all, inputs.rows) : all,
      inputs.norm,
      settings.architecture,
    );
    return { queries: tf.mul(normalised, 1 / settings.temperature) };
  },
);

/** [groups, rows of a group, columns] */
function shortlistLogits({ queries, columns, bias }: Tensors): Tensor {
  const byGroup = tf.reshape(queries, [bias.shape[0], bias.shape[1] as number, -1]);
  return tf.add(tf.matMul(byGroup, columns, false, true), bias);
}

const shortlistProbabilities = operation((inputs: Tensors) => ({
  values: tf.softmax(shortlistLogits(inputs)),
}));

const shortlistLogProbs = operation((inputs, _: void, _multiply, recall) => {
  const logits = shortlistLogits(inputs);
  const logProbs = recall("logProbs", () => tf.logSoftmax(logits));
  const weighed = tf.sum(tf.mul(logProbs, inputs.targets), 2, true);
  const values = withGradient(weighed, [logits], [logProbs, inputs.targets], (seed, [logProbs, targets]) => [
    tf.mul(tf.sub(targets, tf.mul(tf.exp(logProbs), tf.sum(targets, 2, true))), seed),
  ]);
  return { values: tf.reshape(values, [-1]) };
});

const partLogits = operation(({ queries, part }: Tensors, _: void, multiply: Multiply) => ({
  values: multiply([[queries, part]]),
}));

const vocabularyProbabilities = operation((parts: Tensors) => ({
  values: tf.softmax(tf.concat(Object.values(parts), 1)),
}));

const partLogSum = operation(({ queries, part }: Tensors, _: void, multiply: Multiply) => ({
  values: logSumExp(multiply([[queries, part]], "logits")),
}));

/** The gradient is the mean of the part's rows under the softmax. A frozen part saves that in place of its logits. */
const frozenPartLogSum = operation(({ queries, part }: Tensors, _: void, _multiply, recall) => {
  let found: Tensors | undefined;
  const [logSum, mean] = ["logSum", "mean"].map((name) =>
    recall(name, () => (found ??= logSumAndMean(queries, part))[name])
  );
  return { values: withGradient(logSum, [queries], [mean], (seed, [mean]) => [tf.mul(mean, seed)]) };
});

/** The greatest share gives the log-sum-exp away, with no second exponential. */
function logSumAndMean(queries: Tensor, part: Tensor): Tensors {
  const logits = tf.matMul(queries, part, false, true);
  const top = tf.max(logits, 1, true);
  const shares = tf.softmax(logits);
  return { logSum: tf.sub(top, tf.log(tf.max(shares, 1, true))), mean: tf.matMul(shares, part) };
}

const vocabularyLogProbs = operation((inputs: Tensors) => {
  const chosen = tf.sum(tf.mul(inputs.queries, inputs.chosen), 1, true);
  return {
    values: tf.reshape(tf.sub(chosen, logSumExp(tf.concat(Object.values(under("part/", inputs)), 1))), [-1]),
  };
});

/** [rows, columns] to [rows, 1]. */
function logSumExp(logits: Tensor): Tensor {
  return withGradient(tf.logSumExp(logits, 1, true), [logits], [logits], (seed, [logits]) => [
    tf.mul(tf.softmax(logits), seed),
  ]);
}

/** The few tokens of each group that get a logit, and what is added to each row's logits to mask or weigh them. */
export interface Shortlist {
  readonly columns: DeviceTensor; // [groups, columns, width], from `Head.columns`
  readonly bias: Float32Array; // [groups, rows of a group, columns]
}

/** From the last layer's output to probabilities: over a shortlist, or over the vocabulary one part at a time. */
export class Head {
  constructor(
    private readonly architecture: Architecture,
    private readonly norm: DeviceTensor,
    private readonly table: readonly DeviceTensor[],
  ) {}

  /** Vectors [rows, width] whose product with a token's row of the table is its logit. Default: every row. */
  async queries(
    pass: Pass,
    hidden: DeviceTensor,
    temperature: number,
    rows?: Int32Array,
  ): Promise<DeviceTensor> {
    const inputs = { hidden, norm: this.norm, ...(rows && { rows: pass.constant(rows, [rows.length]) }) };
    return (await pass.run(queries, inputs, { architecture: this.architecture, temperature })).queries;
  }

  /** The table's rows for each group's tokens, padded to one length with rows that the bias must mask. */
  columns(pass: Pass, tokens: readonly (readonly number[])[]): Promise<DeviceTensor> {
    const length = bucket(Math.max(...tokens.map((group) => group.length)));
    const padded = new Int32Array(tokens.length * length);
    tokens.forEach((group, index) => padded.set(group, index * length));
    return lookUp(pass, this.table, padded, [tokens.length, length]);
  }

  /** Each row's distribution, [rows, columns of the shortlist or tokens of the vocabulary]. */
  async probabilities(pass: Pass, queries: DeviceTensor, shortlist?: Shortlist): Promise<Float32Array> {
    const { values } = shortlist
      ? await pass.run(shortlistProbabilities, shortlistInputs(pass, queries, shortlist), undefined)
      : await pass.run(vocabularyProbabilities, await this.#byPart(pass, partLogits, queries), undefined);
    return pass.backend.download(values);
  }

  /** [rows]: each row's log-probabilities weighed by `targets`, which is laid out like the shortlist's bias. */
  async shortlistLogProbs(
    pass: Pass,
    queries: DeviceTensor,
    shortlist: Shortlist & { readonly targets: Float32Array },
  ): Promise<DeviceTensor> {
    const inputs = shortlistInputs(pass, queries, shortlist);
    const weighed = { ...inputs, targets: pass.constant(shortlist.targets, inputs.bias.shape) };
    return (await pass.run(shortlistLogProbs, weighed, undefined)).values;
  }

  /** [rows]: the log-probability of each row's token among the whole vocabulary. */
  async vocabularyLogProbs(pass: Pass, queries: DeviceTensor, tokens: Int32Array): Promise<DeviceTensor> {
    const chosen = await lookUp(pass, this.table, tokens, [tokens.length]);
    const sums = await this.#byPart(pass, this.#isFrozenIn(pass) ? frozenPartLogSum : partLogSum, queries);
    return (await pass.run(vocabularyLogProbs, { queries, chosen, ...sums }, undefined)).values;
  }

  /** How many rows to give `vocabularyLogProbs` at a time. */
  rowsAtOnce(pass: Pass): number {
    return LOGIT_ROWS[this.#isFrozenIn(pass) ? "frozen" : "trained"];
  }

  /** Whether `pass` takes gradients through the table, but not of it. */
  #isFrozenIn({ gradients }: Pass): boolean {
    return gradients !== undefined && !gradients.watches(this.table[0]);
  }

  async #byPart(
    pass: Pass,
    step: typeof partLogits,
    queries: DeviceTensor,
  ): Promise<Record<string, DeviceTensor>> {
    const results: Record<string, DeviceTensor> = {};
    for (const [index, part] of this.table.entries()) {
      results[`part/${index}`] = (await pass.run(step, { queries, part }, undefined)).values;
    }
    return results;
  }
}

function shortlistInputs(
  pass: Pass,
  queries: DeviceTensor,
  shortlist: Shortlist,
): Record<string, DeviceTensor> {
  const [groups, length] = shortlist.columns.shape;
  const bias = pass.constant(shortlist.bias, [groups, queries.shape[0] / groups, length]);
  return { queries, columns: shortlist.columns, bias };
}
