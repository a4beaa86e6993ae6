/** The rows of a report, and how each gets its predictions. */
import type { Prepared, Row, WeightsRef } from "../../policy/kind.ts";
import type { Omissions } from "../../policy/omissions.ts";
import { countingPredictions } from "../../ranking/baselines/counting.ts";
import { heuristicCut } from "../../ranking/baselines/heuristics.ts";
import { type Ordered, orderedBy, withSlates } from "../../ranking/baselines/slates.ts";
import type { Example } from "../../ranking/example.ts";
import { COMPLETED_LENGTH, type Prediction } from "../../ranking/metrics.ts";
import type { ActiveRun } from "../run.ts";

export interface TestRow {
  readonly name: string;
  /** Only where the row is a model that could become model/. */
  readonly weights?: WeightsRef;
  /** Whether its predictions are too cheap to be worth storing. */
  readonly isCounting?: boolean;
  /** `examples` replace the test's, if the row has pools of its own. */
  predict(): Promise<{ predictions: Prediction[]; examples?: readonly Example[]; omissions?: Omissions[] }>;
}

/** The baselines, what pretraining taught, the reward's heuristics, and each later stage's chosen weights. */
export function testRows(run: ActiveRun, data: Prepared): TestRow[] {
  const { plan: { config }, progress: { chosen } } = run;
  const trained = Object.entries({ "warm-start": chosen["warm-start"], [config.train.algorithm]: chosen.rl })
    .flatMap(([name, choice]): Row[] => choice ? [{ name, weights: choice.weights, by: "answers" }] : []);
  const toTest = (row: Row): TestRow => ({ ...row, predict: () => predict(row, run, data) });
  return [
    ...countingRows(run),
    ...data.rows.map(toTest),
    ...heuristicRows(run, data),
    ...trained.map(toTest),
  ];
}

function countingRows({ plan: { dataset, config, counting }, rewards: { reward } }: ActiveRun): TestRow[] {
  return counting.map((name) => ({
    name,
    isCounting: true,
    predict: async () => ({ predictions: await countingPredictions(name, dataset, config, reward) }),
  }));
}

async function predict(
  row: Row,
  { plan: { config }, rewards: { reward }, rollouts }: ActiveRun,
  data: Prepared,
): ReturnType<TestRow["predict"]> {
  if ("order" in row) {
    const [validation, test] = [
      await row.retrieve?.(data.validation) ?? data.validation,
      await row.retrieve?.(data.test) ?? data.test,
    ];
    return {
      examples: test,
      predictions: await withSlates({ validation, test }, row.order, config, reward),
    };
  }
  if (row.by === "scores") {
    const order = async (examples: readonly Example[]): Promise<Ordered[]> =>
      (await rollouts.scorePools(purposeOf(examples, data, row.name), row.weights, examples))
        .map((scores, index) => orderedBy(examples[index], scores));
    return { predictions: await withSlates(data, order, config, reward) };
  }
  const answers = await rollouts.complete(`test of ${row.name}`, row.weights, data.test);
  return {
    predictions: answers.map(({ written, ranking }) => ({
      ...written,
      completed: ranking.slice(0, COMPLETED_LENGTH),
    })),
    // The run has already said which text goes unread.
    omissions: data.notes ? [] : answers.map(({ omissions: { unreadKey: _, ...cuts } }) => cuts),
  };
}

/** The best of the reward module's heuristics, if it has any, over the warm start's preferences. */
function heuristicRows(
  { plan: { config }, rewards: { reward, heuristics }, rollouts, progress }: ActiveRun,
  data: Prepared,
): TestRow[] {
  const cuts = heuristics.map(heuristicCut);
  const weights = progress.chosen["warm-start"]?.weights;
  if (cuts.length === 0 || !weights) return [];
  const order = (examples: readonly Example[]): Promise<Ordered[]> =>
    rollouts.complete(purposeOf(examples, data, "heuristic"), weights, examples);
  return [{
    name: "heuristic",
    predict: async () => ({
      predictions: await withSlates(data, order, config, reward, cuts),
    }),
  }];
}

function purposeOf(examples: readonly Example[], { test }: Prepared, row: string): string {
  return `${examples === test ? "test" : "validation"} of ${row}`;
}
