import { join } from "node:path";
import { range, sum } from "../../../base/lists.ts";
import { Random } from "../../../base/random.ts";
import type { Backend, DeviceTensor, DeviceTensors, Tensors } from "../../../compute/backend.ts";
import { tf } from "../../../compute/tfjs.ts";
import type { Config } from "../../../configs/config.ts";
import type { TensorSource } from "../../../storage/safetensors/file.ts";
import { lossOperation } from "../../nn/autodiff/loss_operation.ts";
import { prefixed, under } from "../../nn/autodiff/operation.ts";
import type { Tape } from "../../nn/autodiff/tape.ts";
import { Model } from "../../nn/model.ts";
import { Parameters, partsOf } from "../../nn/parameters.ts";
import { embeddingLookup } from "../../nn/transformer/embedding.ts";
import { bucket } from "../../nn/transformer/sizes.ts";
import type { Spec } from "../../spec.ts";
import { Pretrainer } from "../../training/pretrainer.ts";
import type { Loss, SupervisedOptions } from "../../training/stage_losses.ts";
import { type ItemCatalogue, TITLE_WIDTH } from "./catalogue.ts";
import { RECOMMENDER, RecommenderFolder } from "./files.ts";
import { crossEntropy, embed, type ItemInputs, states } from "./network.ts";
import { MASK_VALUE, pack } from "./packing.ts";
import { rowOf } from "./vectors.ts";
import {
  carryOverScorer,
  initialScorer,
  ITEM_EMBEDDINGS,
  networkWeights,
  SCORER,
  type ScorerSettings,
} from "./weights.ts";
import { targetWindows } from "./windows.ts";

/** However many items a batch holds, at least this fraction of the sampled softmax is random negatives. */
const MIN_DRAWN = 0.25;
/** The probability that a step drops an item's id embedding, which leaves only its title. */
const ID_DROPOUT = 0.2;

type LossInputs =
  & ItemInputs
  & Tensors<"tokens" | "mask" | "targets" | "lossWeights" | "bias" | `keep/${number}`>;

const meanLoss = lossOperation((inputs: LossInputs, { layers }: { layers: number }) => {
  const weights = under(SCORER, inputs);
  const embeddings = embed(weights, inputs);
  const hidden = states(weights, tf.gather(embeddings, inputs.tokens), inputs, layers);
  return tf.sum(tf.mul(crossEntropy(hidden, embeddings, inputs.bias, inputs.targets), inputs.lossWeights));
}, (name) => name === "ids" || name.startsWith(SCORER));

/**
 * Pretrains the scorer. In a step, each example's history is a window, all of whose items are predicted.
 * @param dir Holds the run's items.
 */
export async function openPretrainer(spec: Spec, backend: Backend, dir: string): Promise<Pretrainer> {
  const { config } = spec;
  const catalogue = await new RecommenderFolder(dir).readItems();
  const start = await startingScorer(spec, catalogue);
  const model = new Model(await Parameters.load(backend, start.shapes, start));
  const nextItem = new ScorerLoss(catalogue, config.model, config.pretrain);
  return new Pretrainer(model, config, {
    pretrain(examples, options): Loss {
      const windows = options.training ? examples.map(({ history }) => history) : targetWindows(examples);
      return {
        tokens: sum(windows.map(({ length }) => length)),
        compute: async (tape) => ({
          loss: await nextItem.compute(tape, model.trainable.parts, windows, options),
        }),
      };
    },
  });
}

/** An earlier run's final scorer has seen the held-out users, and would leak their targets into the features. */
async function startingScorer({ config, earlier }: Spec, catalogue: ItemCatalogue): Promise<TensorSource> {
  if (earlier === undefined) return initialScorer(config.model, catalogue, config.seed);
  const folder = new RecommenderFolder(join(earlier, RECOMMENDER));
  const before = { catalogue: await folder.readItems(), weights: await folder.readScorer("held-out") };
  return carryOverScorer(before, config.model, catalogue, config.seed);
}

/** The next-item model's loss. `weights` are the parts of its `Parameters`. */
export class ScorerLoss {
  constructor(
    readonly catalogue: ItemCatalogue,
    readonly model: ScorerSettings,
    readonly pretrain: Pick<Config["pretrain"], "dropout" | "softmax_items">,
  ) {}

  /**
   * In training, the mean loss of predicting each item of `windows` from those before it, with dropout. In validation,
   * that of each window's last item, always against the same negatives. If `tape` has gradients, this leaves them
   * there. Items outside the catalogue are left out.
   */
  async compute(
    tape: Tape,
    weights: DeviceTensors,
    windows: readonly (readonly string[])[],
    { seed, training }: SupervisedOptions,
  ): Promise<number> {
    const random = training ? new Random(seed, "next-item") : new Random("last-item");
    const { width, layers, max_history } = this.model;
    const sequences = windows.map((ids) => this.catalogue.rowsOf(ids).slice(-max_history - 1))
      .filter(({ length }) => length > 1);
    if (sequences.length === 0) return 0;
    const { columns, correction } = this.#shortlist(sequences, random);
    const { rows, length, starts, mask } = pack(sequences.map(({ length }) => length - 1));
    const [count, size] = [rows * length, columns.size];
    const [tokens, targets] = [new Int32Array(count), new Int32Array(count)];
    const lossWeights = new Float32Array(count);
    const bias = new Float32Array(count * size);
    const weight = 1 / sum(sequences.map(({ length }) => training ? length - 1 : 1));
    sequences.forEach((sequence, index) => {
      const ids = sequence.map((row) => columns.get(row)!);
      for (let at = 0, token = starts[index]; at + 1 < ids.length; at++, token++) {
        tokens[token] = ids[at];
        targets[token] = ids[at + 1];
        lossWeights[token] = training || at + 2 === ids.length ? weight : 0;
        bias.set(correction, token * size);
        // Retrieval leaves out the history, so the model need not learn to.
        for (let seen = 0; seen <= at; seen++) bias[token * size + ids[seen]] = MASK_VALUE;
        bias[token * size + ids[at + 1]] = 0;
      }
    });

    using branch = tape.branch();
    const { dropout } = this.pretrain;
    const keep = range(training && dropout > 0 ? 2 * layers + 1 : 0)
      .map((index) => [index, branch.constant(dropoutMask(count * width, dropout, random), [count, width])]);
    const items = [...columns.keys()];
    const { loss } = await branch.run(meanLoss, {
      ...networkWeights(weights),
      ...prefixed<DeviceTensor>("keep/", Object.fromEntries(keep)),
      ...this.#titles(branch, items, training ? ID_DROPOUT : 0, random),
      ids: await embeddingLookup(branch, partsOf(ITEM_EMBEDDINGS, weights), Int32Array.from(items), [size]),
      tokens: branch.constant(tokens, [count]),
      mask: branch.constant(mask, [rows, length, length]),
      targets: branch.constant(targets, [count]),
      lossWeights: branch.constant(lossWeights, [count]),
      bias: branch.constant(bias, [count, size]),
    }, { layers });
    const [value] = await branch.backend.download(loss);
    await branch.backward(loss);
    return value;
  }

  /**
   * The softmax's items, each with its column: the batch's own, the one that nobody chose, and random others. The logQ
   * correction upweights each random one, to stand for the items that were not drawn.
   */
  #shortlist(
    sequences: readonly (readonly number[])[],
    random: Random,
  ): { columns: Map<number, number>; correction: Float32Array } {
    const all = this.catalogue.size + 1;
    const columns = new Map([[this.catalogue.size, 0]]);
    const add = (row: number): number => columns.getOrInsert(row, columns.size);
    for (const sequence of sequences) sequence.forEach(add);
    const named = columns.size;
    const wanted = this.pretrain.softmax_items;
    const least = named + Math.ceil(MIN_DRAWN * wanted);
    const size = Math.min(all, least <= wanted ? wanted : bucket(least));
    if (size === all) range(all).forEach(add);
    while (columns.size < size) add(random.below(all));
    return {
      columns,
      correction: new Float32Array(size).fill(Math.log((all - named) / (size - named)), named),
    };
  }

  #titles(tape: Tape, rows: readonly number[], idDropout: number, random: Random): DeviceTensors {
    const { titles, size } = this.catalogue;
    if (!titles) return {};
    const vectors = new Float32Array(rows.length * TITLE_WIDTH);
    rows.forEach((row, at) => vectors.set(rowOf(titles.vectors, row, TITLE_WIDTH), at * TITLE_WIDTH));
    const keepId = Float32Array.from(rows, (row) => Number(row === size || random.next() >= idDropout));
    return {
      titles: tape.constant(vectors, [rows.length, TITLE_WIDTH]),
      keepId: tape.constant(keepId, [rows.length, 1]),
    };
  }
}

/** Each draw decides four values, a byte each. */
function dropoutMask(size: number, rate: number, random: Random): Float32Array {
  const threshold = Math.round(256 * rate);
  const kept = 256 / (256 - threshold);
  const mask = new Float32Array(size);
  for (let i = 0, bits = 0; i < size; i++, bits >>>= 8) {
    if (i % 4 === 0) bits = (random.next() * 2 ** 32) | 0;
    mask[i] = kept * ((threshold - 1 - (bits & 255)) >>> 31);
  }
  return mask;
}
