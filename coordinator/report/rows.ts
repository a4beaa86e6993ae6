/** The rows that a report can have, and how each gets its predictions. */
import type { Splits } from "../../data/splits.ts";
import { countingMethods, countingPredictions } from "../../ranking/baselines/counting.ts";
import { heuristicCut } from "../../ranking/baselines/heuristics.ts";
import { type Ordered, orderedBy, withSlates } from "../../ranking/baselines/slates.ts";
import { loadRewardModule } from "../../ranking/custom.ts";
import type { Example } from "../../ranking/example.ts";
import { COMPLETED_LENGTH } from "../../ranking/metrics.ts";
import type { Row, Run } from "../run.ts";
import type { WeightsRef } from "../storage/state.ts";

type Examples = Splits<readonly Example[]>;

export function countingRows({ plan: { dataset, config, reward } }: Run): Row[] {
  return countingMethods(dataset.test).map((name) => ({
    name,
    isCounting: true,
    predict: async () => ({ predictions: await countingPredictions(name, dataset, config, reward) }),
  }));
}

/** The frozen encoder's scores by themselves. */
export function encoderRow({ plan: { config, reward } }: Run, data: Examples, name: string): Row {
  const order = (examples: readonly Example[]): Ordered[] =>
    examples.map((example) =>
      orderedBy(example, example.candidates.map(({ encoding }) => encoding?.score ?? 0))
    );
  return {
    name,
    predict: async () => ({ predictions: await withSlates(data, order, config.reward.slate_cap, reward) }),
  };
}

/** A pretrained model's scores, with no completion written. */
export function scorerRow(
  { plan: { config, reward }, rollouts }: Run,
  data: Examples,
  name: string,
  weights: WeightsRef,
): Row {
  const order = async (examples: readonly Example[]): Promise<Ordered[]> => {
    const purpose = `${examples === data.test ? "test" : "validation"} of ${name}`;
    return (await rollouts.scorePools(purpose, weights, examples)).map((scores, i) =>
      orderedBy(examples[i], scores)
    );
  };
  const predict: Row["predict"] = async () => ({
    predictions: await withSlates(data, order, config.reward.slate_cap, reward),
  });
  return { name, weights, predict };
}

/** A policy's greedy answers. */
export function policyRow(
  { rollouts, plan }: Run,
  { test }: Examples,
  name: string,
  weights: WeightsRef,
): Row {
  const predict: Row["predict"] = async () => {
    const answers = await rollouts.complete(`test of ${name}`, weights, test);
    return {
      predictions: answers.map(({ written, ranking }) => ({
        ...written,
        completed: ranking.slice(0, COMPLETED_LENGTH),
      })),
      // The run has already said which text goes unread, and which passages an encoder cut.
      omissions: plan.spec.pointer ? [] : answers.map(({ omissions: { unreadKey: _, ...cuts } }) => cuts),
    };
  };
  return { name, weights, predict };
}

/** The best of the reward module's heuristics, if it has any, over the warm start's preferences. */
export async function heuristicRows(
  { plan: { config, reward }, rollouts, progress }: Run,
  data: Examples,
): Promise<Row[]> {
  const { module, slate_cap } = config.reward;
  const cuts = module === undefined
    ? undefined
    : (await loadRewardModule(module)).heuristics?.map(heuristicCut);
  const weights = progress.chosen["warm-start"]?.weights;
  if (!cuts || !weights) return [];
  const order = (examples: readonly Example[]): Promise<Ordered[]> =>
    rollouts.complete(`${examples === data.test ? "test" : "validation"} of heuristic`, weights, examples);
  return [{
    name: "heuristic",
    predict: async () => ({ predictions: await withSlates(data, order, slate_cap, reward, cuts) }),
  }];
}
