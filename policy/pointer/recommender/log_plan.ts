import { subsample } from "../../../base/lists.ts";
import type { Config } from "../../../configs/config.ts";
import type { Dataset } from "../../../data/dataset.ts";
import type { Candidate, UserSequence } from "../../../ranking/example.ts";
import type { Outline } from "../../kind.ts";
import { catalogueOf } from "./examples.ts";
import { holdOut } from "./hold_out.ts";
import { planScorer, type ScorerKind, type ScorerPlan } from "./scorer_plan.ts";
import { sequencesOf } from "./sequences.ts";

const VALIDATION_EXAMPLES = 2000;

/**
 * How a pointer policy learns from a log. Features must not have seen their example's target, so some users are held
 * out. The scorer and the counts first learn from the others, and describe those users' examples, `train`, for the pointer. Then
 * they learn from everyone.
 */
export interface LogPlan extends Outline {
  readonly items: readonly Candidate[];
  readonly sequences: Readonly<Record<ScorerKind, readonly UserSequence[]>>;
  readonly scorer: Readonly<Record<ScorerKind, ScorerPlan>>;
}

export function planLog({ model, pretrain, data, seed }: Config, dataset: Dataset): LogPlan {
  const { train, test, items = [], sequences: all = sequencesOf(train) } = dataset;
  const { examples, sequences: others } = holdOut(all, train);
  const sequences = { "held-out": others, all };
  const settings = { max_history: model.max_history, batch_size: pretrain.batch_size, seed };
  const [first, second] = (["held-out", "all"] as const).map((kind) =>
    planScorer(kind, sequences[kind], train, settings)
  );
  const total = {
    auto: first.steps + second.steps,
    epoch: first.batches.epochSteps + second.batches.epochSteps,
  };
  const steps = typeof pretrain.steps === "number" ? pretrain.steps : total[pretrain.steps];
  const early = Math.ceil(steps * first.steps / total.auto);
  return {
    items: catalogueOf(items, all, train),
    sequences,
    scorer: { "held-out": resized(first, early), "all": resized(second, steps - early) },
    pretrainSteps: steps,
    train: examples,
    validation: subsample(dataset.validation, VALIDATION_EXAMPLES),
    retrieves: data.catalogue ?? test.some(({ candidates }) => candidates.length === 0),
  };
}

function resized(plan: ScorerPlan, steps: number): ScorerPlan {
  return { ...plan, steps, validateEvery: Math.ceil(plan.validateEvery * steps / plan.steps) };
}
