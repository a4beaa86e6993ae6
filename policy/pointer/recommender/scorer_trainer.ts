import { join } from "node:path";
import { sum } from "../../../base/lists.ts";
import type { Backend } from "../../../compute/backend.ts";
import type { Config } from "../../../configs/config.ts";
import type { Example } from "../../../ranking/example.ts";
import type { TrainingStage } from "../../../ranking/stages.ts";
import type { TensorSource } from "../../../storage/safetensors/file.ts";
import { Tape } from "../../nn/autodiff/tape.ts";
import { Model } from "../../nn/model.ts";
import { Parameters } from "../../nn/parameters.ts";
import type { Spec } from "../../spec.ts";
import { StageOptimizer, type SupervisedStep, type Update } from "../../training/stage_optimizer.ts";
import { RECOMMENDER, RecommenderFolder } from "./files.ts";
import type { ItemCatalogue } from "./item_catalogue.ts";
import { ScorerLosses } from "./scorer.ts";
import { carryOverScorer, initialScorer } from "./weights.ts";
import { targetWindows } from "./windows.ts";

/** Pretrains the next-item scorer that a pointer policy's features come from. */
export class ScorerTrainer extends StageOptimizer<Model> {
  private constructor(model: Model, config: Config, private readonly scorer: ScorerLosses) {
    super(model, config);
  }

  /** @param dir Holds the run's items. */
  static async open(spec: Spec, backend: Backend, dir: string): Promise<ScorerTrainer> {
    const { config } = spec;
    const { catalogue } = await new RecommenderFolder(dir).readItems();
    const start = await startingScorer(spec, catalogue);
    const model = new Model(await Parameters.load(backend, start.shapes, start));
    return new ScorerTrainer(model, config, new ScorerLosses(catalogue, config.model, config.pretrain));
  }

  begin(): Promise<void> {
    return this.start();
  }

  /** Each example's history is a window, all of whose items are predicted. */
  pretrain(examples: readonly Example[], { seed, learningRate }: SupervisedStep): Promise<Update> {
    const windows = examples.map(({ history }) => history);
    const compute = async (tape: Tape): Promise<{ loss: number }> => ({
      loss: await this.scorer.nextItemLoss(tape, this.model.trainable.parts, windows, seed),
    });
    return this.step({ compute, tokens: sum(windows.map(({ length }) => length)) }, learningRate);
  }

  validationLoss(_stage: TrainingStage, examples: readonly Example[]): Promise<number> {
    const { backend, trainable } = this.model;
    return this.scorer.lastItemLoss(new Tape(backend), trainable.parts, targetWindows(examples));
  }
}

/** An earlier run's final scorer has seen the held-out users, and would leak their targets into the features. */
async function startingScorer(
  { config, earlier }: Spec,
  catalogue: ItemCatalogue,
): Promise<TensorSource> {
  if (earlier === undefined) return initialScorer(config.model, catalogue, config.seed);
  const folder = new RecommenderFolder(join(earlier, RECOMMENDER));
  const before = { ...await folder.readItems(), weights: await folder.readScorer("held-out") };
  return carryOverScorer(before, config.model, catalogue, config.seed);
}
