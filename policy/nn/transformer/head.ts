import type { Tensor } from "@tensorflow/tfjs";
import type { DeviceTensor, DeviceTensors, Tensors } from "../../../compute/backend.ts";
import { weightMatmul } from "../../../compute/fused.ts";
import { withGradient } from "../../../compute/gradient.ts";
import { tf } from "../../../compute/tfjs.ts";
import { type Matmul, operation, under } from "../autodiff/operation.ts";
import type { Tape } from "../autodiff/tape.ts";
import type { Architecture } from "./architecture.ts";
import { embeddingLookup, numbered } from "./embedding.ts";
import { normalise } from "./norm.ts";
import { sizesFor } from "./sizes.ts";

/** How many positions get logits at once. Trained embeddings keep all parts' logits, and frozen ones one part's. */
export const LOGIT_ROWS = { trained: 256, frozen: 512 } as const;

const queries = operation(
  (
    inputs: Tensors<"hidden" | "norm", "rows">,
    settings: { architecture: Architecture; temperature: number },
  ) => {
    const all = tf.reshape(inputs.hidden, [-1, settings.architecture.width]);
    const chosen = inputs.rows ? tf.gather(all, inputs.rows) : all;
    const normalised = normalise(chosen, inputs.norm, settings.architecture);
    return { queries: tf.mul(normalised, 1 / settings.temperature) };
  },
);

type ShortlistInputs = Tensors<"queries" | "columns" | "bias">;
type PartInputs = Tensors<"queries" | "part">;

/** [groups, rows of a group, columns] */
function shortlistLogits({ queries, columns, bias }: ShortlistInputs): Tensor {
  const byGroup = tf.reshape(queries, [bias.shape[0], bias.shape[1] as number, -1]);
  return tf.add(tf.matMul(byGroup, columns, false, true), bias);
}

const shortlistProbabilities = operation((inputs: ShortlistInputs) => ({
  values: tf.softmax(shortlistLogits(inputs)),
}));

const shortlistLogProbs = operation(
  (inputs: ShortlistInputs & Tensors<"targets">, _: void, _matmul, save) => {
    const logits = shortlistLogits(inputs);
    const logProbs = save("logProbs", () => tf.logSoftmax(logits));
    const weighted = tf.sum(tf.mul(logProbs, inputs.targets), 2, true);
    const values = withGradient(
      weighted,
      [logits],
      [logProbs, inputs.targets],
      (gradOutput, [logProbs, targets]) => [
        tf.mul(tf.sub(targets, tf.mul(tf.exp(logProbs), tf.sum(targets, 2, true))), gradOutput),
      ],
    );
    return { values: tf.reshape(values, [-1]) };
  },
);

const vocabularyProbabilities = operation((
  { queries, ...parts }: Tensors<"queries" | `part/${number}`>,
  _: void,
  matmul: Matmul,
) => ({
  values: tf.softmax(tf.concat(Object.values(parts).map((part) => matmul([[queries, part]])), 1)),
}));

const partLogSum = operation(({ queries, part }: PartInputs, _: void, matmul: Matmul) => ({
  values: logSumExp(matmul([[queries, part]], "logits")),
}));

/** The gradient is the mean of the part's rows under the softmax. A frozen part saves that in place of its logits. */
const frozenPartLogSum = operation(({ queries, part }: PartInputs, _: void, _matmul, save) => {
  let found: Tensors | undefined;
  const [logSum, mean] = ["logSum", "mean"].map((name) =>
    save(name, () => (found ??= logSumAndMean(queries, part))[name])
  );
  return {
    values: withGradient(logSum, [queries], [mean], (gradOutput, [mean]) => [tf.mul(mean, gradOutput)]),
  };
});

/** The log-sum-exp follows from the greatest logit and probability, with no second exponential. */
function logSumAndMean(queries: Tensor, part: Tensor): Tensors {
  const logits = weightMatmul(queries, part, { transB: true });
  const rowMax = tf.max(logits, 1, true);
  const probs = tf.softmax(logits);
  return { logSum: tf.sub(rowMax, tf.log(tf.max(probs, 1, true))), mean: weightMatmul(probs, part) };
}

const vocabularyLogProbs = operation((inputs: Tensors<"queries" | "chosen" | `part/${number}`>) => {
  const chosen = tf.sum(tf.mul(inputs.queries, inputs.chosen), 1, true);
  return {
    values: tf.reshape(tf.sub(chosen, logSumExp(tf.concat(Object.values(under("part/", inputs)), 1))), [-1]),
  };
});

/** [rows, columns] to [rows, 1]. */
function logSumExp(logits: Tensor): Tensor {
  return withGradient(tf.logSumExp(logits, 1, true), [logits], [logits], (gradOutput, [logits]) => [
    tf.mul(tf.softmax(logits), gradOutput),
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
    private readonly embedding: readonly DeviceTensor[],
  ) {}

  /** Vectors [rows, width] whose dot product with a token's embedding is its logit. Default: every row. */
  async queries(
    tape: Tape,
    hidden: DeviceTensor,
    temperature: number,
    rows?: Int32Array,
  ): Promise<DeviceTensor> {
    const inputs = { hidden, norm: this.norm, ...(rows && { rows: tape.constant(rows, [rows.length]) }) };
    return (await tape.run(queries, inputs, { architecture: this.architecture, temperature })).queries;
  }

  /** The embeddings of each group's tokens, padded to one length with rows that the bias must mask. */
  columns(tape: Tape, tokens: readonly (readonly number[])[]): Promise<DeviceTensor> {
    const length = sizesFor(tape.backend).count(Math.max(...tokens.map((group) => group.length)));
    const padded = new Int32Array(tokens.length * length);
    tokens.forEach((group, index) => padded.set(group, index * length));
    return embeddingLookup(tape, this.embedding, padded, [tokens.length, length]);
  }

  /** Each row's distribution, [rows, columns of the shortlist or tokens of the vocabulary]. */
  async probabilities(tape: Tape, queries: DeviceTensor, shortlist?: Shortlist): Promise<DeviceTensor> {
    const { values } = shortlist
      ? await tape.run(shortlistProbabilities, shortlistInputs(tape, queries, shortlist), undefined)
      : await tape.run(vocabularyProbabilities, { queries, ...numbered(this.embedding) }, undefined);
    return values;
  }

  /** [rows]: each row's log-probabilities weighted by `targets`, which is laid out like the shortlist's bias. */
  async shortlistLogProbs(
    tape: Tape,
    queries: DeviceTensor,
    shortlist: Shortlist & { readonly targets: Float32Array },
  ): Promise<DeviceTensor> {
    const inputs = shortlistInputs(tape, queries, shortlist);
    const weighted = { ...inputs, targets: tape.constant(shortlist.targets, inputs.bias.shape) };
    return (await tape.run(shortlistLogProbs, weighted, undefined)).values;
  }

  /** [rows]: the log-probability of each row's token among the whole vocabulary. */
  async vocabularyLogProbs(tape: Tape, queries: DeviceTensor, tokens: Int32Array): Promise<DeviceTensor> {
    const chosen = await embeddingLookup(tape, this.embedding, tokens, [tokens.length]);
    const logSumOf = this.#isFrozenIn(tape) ? frozenPartLogSum : partLogSum;
    const sums: DeviceTensor[] = [];
    for (const part of this.embedding) {
      sums.push((await tape.run(logSumOf, { queries, part }, undefined)).values);
    }
    return (await tape.run(vocabularyLogProbs, { queries, chosen, ...numbered(sums) }, undefined)).values;
  }

  /** How many rows to give `vocabularyLogProbs` at a time. */
  rowsAtOnce(tape: Tape): number {
    return LOGIT_ROWS[this.#isFrozenIn(tape) ? "frozen" : "trained"];
  }

  /** Whether `tape` takes gradients through the embedding matrix, but does not train it. */
  #isFrozenIn({ gradients }: Tape): boolean {
    return gradients !== undefined && !gradients.watches(this.embedding[0]);
  }
}

function shortlistInputs(
  tape: Tape,
  queries: DeviceTensor,
  shortlist: Shortlist,
): DeviceTensors<ShortlistInputs> {
  const [groups, length] = shortlist.columns.shape;
  const bias = tape.constant(shortlist.bias, [groups, queries.shape[0] / groups, length]);
  return { queries, columns: shortlist.columns, bias };
}
