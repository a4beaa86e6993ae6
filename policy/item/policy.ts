import { mapBatches } from "../../base/lists.ts";
import { Random } from "../../base/random.ts";
import type { Backend } from "../../compute/backend.ts";
import type { Example } from "../../ranking/example.ts";
import type { TensorSource } from "../../storage/safetensors/file.ts";
import type { OpenOptions } from "../kind.ts";
import { EMBEDDINGS, Parameters } from "../nn/parameters.ts";
import { generate } from "../nn/sampling/generate.ts";
import { checkShapes, generatedSource, initialWeights } from "../nn/sources.ts";
import { weightShapes } from "../nn/transformer/shapes.ts";
import { readNetwork, writeNetwork } from "../policy.ts";
import type { SavedModel } from "../spec.ts";
import type { Loss, StageLosses, SupervisedOptions } from "../training/stage_losses.ts";
import { TransformerLosses } from "../training/transformer_losses.ts";
import { GREEDY_BATCH, TransformerPolicy } from "../transformer_policy.ts";
import { FIRST_ITEM, SPARE_TOKENS, START } from "./catalogue.ts";
import { distillationGroups } from "./distillation.ts";
import { nextItemGroup } from "./pretraining.ts";
import { type ItemModel, itemModel, type ItemSpec } from "./spec.ts";

export class ItemPolicy extends TransformerPolicy<ItemSpec, ItemModel> {
  readonly batchSize = GREEDY_BATCH.item;
  protected readonly writesText = false;

  static async open(spec: ItemSpec, backend: Backend, { saved }: OpenOptions = {}): Promise<ItemPolicy> {
    const model = itemModel(spec);
    const shapes = weightShapes(model.architecture);
    const source = saved ? await readNetwork(saved.dir) : initialWeights(shapes, spec.config.seed);
    checkShapes(source.shapes, shapes, `${saved?.place} does not match its settings`);
    return new ItemPolicy(spec, model, await Parameters.load(backend, shapes, source));
  }

  losses(): StageLosses {
    return new ItemLosses(this);
  }

  override scorePools(examples: readonly Example[]): Promise<Float32Array[]> {
    return mapBatches(examples, this.batchSize, (batch) => this.nextItemChances(batch));
  }

  /** The item model as a plain scorer: each candidate's chance, within its pool, of following the history. */
  async nextItemChances(examples: readonly Example[], weights?: Parameters): Promise<Float32Array[]> {
    const { catalogue } = this.decoder;
    const chances = examples.map(({ candidates }) => new Float32Array(candidates.length).fill(1));
    const requests = examples.map((example, index) => {
      const pool = catalogue.pool(example);
      const record = (probabilities: Float32Array): number => {
        chances[index].set(probabilities.subarray(0, pool.length));
        return chances[index].findIndex((chance) => chance > 0);
      };
      const start = { allowed: pool, next: () => start };
      const prompt = Int32Array.of(START, ...catalogue.history(example).tokens);
      return { prompt, grammar: { alphabet: pool, start }, samplers: [record] };
    });
    const settings = { temperature: 1, maxTokens: 1, stopTokens: new Set<number>() };
    await generate(this.backend, this.transformer(weights), requests, settings);
    return chances;
  }

  override unknownItems({ history, candidates }: Example): number {
    const named = new Set([...history, ...candidates.map(({ id }) => id)]);
    return [...named].filter((id) => !this.decoder.catalogue.has(id)).length;
  }

  async load({ spec, dir, place }: SavedModel<ItemSpec>): Promise<void> {
    const weights = await withNewItems(this, await readNetwork(dir), spec.items);
    await this.loadWeights(weights, `The weights in ${place}`);
  }

  protected async write(dir: string): Promise<undefined> {
    await writeNetwork(dir, this.trainable, { model_type: "fgrpo-items", ...this.decoder.architecture });
  }
}

class ItemLosses extends TransformerLosses<ItemPolicy> {
  pretrain(examples: readonly Example[], { seed }: SupervisedOptions): Loss {
    const { decoder: { catalogue }, config: { pretrain } } = this.policy;
    const random = new Random(seed);
    const group = nextItemGroup(catalogue, examples, pretrain.softmax_items, random);
    return this.supervised([group], pretrain.dropout > 0 ? { rate: pretrain.dropout, random } : undefined);
  }

  override async warmStart(examples: readonly Example[], options: SupervisedOptions): Promise<Loss> {
    const { codec, config: { reward, warm_start } } = this.policy;
    if (warm_start.target !== "scorer") return super.warmStart(examples, options);
    const chances = await this.policy.nextItemChances(examples, options.reference);
    return this.supervised(distillationGroups(codec, examples, chances, reward));
  }
}

/** The item model's embeddings follow its catalogue. Known items keep their rows, and new ones start fresh. */
async function withNewItems(
  policy: ItemPolicy,
  trained: TensorSource,
  items: readonly string[],
): Promise<TensorSource> {
  const { items: catalogue, config: { model: { width } } } = policy.spec;
  if (trained.shapes.get(EMBEDDINGS)?.[1] !== width) return trained;
  const { data: old } = await trained.read(EMBEDDINGS);
  const embedding = await policy.trainable.read(EMBEDDINGS);
  const copy = (from: number, to: number, rows = 1): void =>
    embedding.set(old.subarray(from * width, (from + rows) * width), to * width);
  const rows = new Map(items.map((id, index) => [id, FIRST_ITEM + index]));
  copy(0, 0, FIRST_ITEM);
  catalogue.forEach((id, index) => rows.has(id) && copy(rows.get(id)!, FIRST_ITEM + index));
  copy(FIRST_ITEM + items.length, FIRST_ITEM + catalogue.length, SPARE_TOKENS);
  const shapes = new Map(trained.shapes).set(EMBEDDINGS, [embedding.length / width, width]);
  return generatedSource(
    shapes,
    async (name) => name === EMBEDDINGS ? embedding : (await trained.read(name)).data,
  );
}
