/** The rows of a report, and how each gets its predictions. */
import { subsample } from "../../base/lists.ts";
import type { Prepared, RankerRow, Row, WeightsRef } from "../../policy/kind.ts";
import type { Omissions } from "../../policy/omissions.ts";
import { countingMethods, countingOrder, countingPredictor } from "../../ranking/baselines/counting.ts";
import { heuristicCut } from "../../ranking/baselines/heuristics.ts";
import {
  cutSearch,
  type Ordered,
  orderedBy,
  type Predictor,
  withSlates,
} from "../../ranking/baselines/slates.ts";
import type { Example } from "../../ranking/example.ts";
import { COMPLETED_LENGTH, type Prediction } from "../../ranking/metrics.ts";
import type { ActiveRun } from "../run.ts";

export interface TestRow {
  readonly name: string;
  /** Only where the row is a model that could become model/. */
  readonly weights?: WeightsRef;
  /** Whether its predictions are too cheap to be worth storing. */
  readonly isCounting?: boolean;
  /** Does what the row needs once, such as choosing its cut on validation. */
  open(): Promise<Predict>;
}

/** Takes a batch of the test. `examples` replace those, if the row has pools of its own. */
export type Predict = (
  batch: readonly Example[],
) => Promise<{ predictions: Prediction[]; examples?: readonly Example[]; omissions?: Omissions[] }>;

/** The baselines, what pretraining taught, the reward's heuristics, and each later stage's chosen weights. */
export function testRows(run: ActiveRun, data: Prepared): TestRow[] {
  const { plan: { config }, progress: { chosen } } = run;
  const trained = Object.entries({ "warm-start": chosen["warm-start"], [config.train.algorithm]: chosen.rl })
    .flatMap(([name, choice]): Row[] => choice ? [{ name, weights: choice.weights, by: "answers" }] : []);
  const toTest = (row: Row): TestRow => ({ ...row, open: () => open(row, run, data) });
  return [
    ...countingRows(run),
    ...data.rows.map(toTest),
    ...heuristicRows(run, data),
    ...trained.map(toTest),
  ];
}

/** The rows of the paper's protocol: the counting baselines, `rankers` and the models among `tested`. No slate is cut. */
export function paperRows(
  { plan: { dataset, config } }: ActiveRun,
  rankers: readonly RankerRow[],
  tested: readonly TestRow[],
): TestRow[] {
  const uncut = (name: string, orderOf: () => RankerRow["order"]): TestRow => ({
    name,
    open: () =>
      Promise.resolve(
        predictWith(async (examples) =>
          (await orderOf()(examples)).map(({ ranking }) => ({ ranking, completed: ranking }))
        ),
      ),
  });
  return [
    ...countingMethods(dataset.test).filter((name) => name !== "input-order")
      .map((name) => uncut(name, () => countingOrder(name, dataset, config.seed))),
    ...rankers.map(({ name, order }) => uncut(name, () => order)),
    ...tested.filter(({ weights }) => weights),
  ];
}

function countingRows({ plan: { dataset, config, counting }, rewards: { reward } }: ActiveRun): TestRow[] {
  return counting.map((name) => ({
    name,
    isCounting: true,
    open: async () => predictWith(await countingPredictor(name, dataset, config, reward)),
  }));
}

async function open(
  row: Row,
  { plan: { config }, rewards: { reward }, rollouts }: ActiveRun,
  data: Prepared,
): Promise<Predict> {
  if ("order" in row) {
    const tuning = subsample(data.validation, cutSearch(config.reward).examples);
    const predict = await withSlates(await row.retrieve?.(tuning) ?? tuning, row.order, config, reward);
    return async (batch) => {
      const examples = await row.retrieve?.(batch) ?? batch;
      return { examples, predictions: await predict(examples) };
    };
  }
  if (row.by === "scores") {
    const order = async (examples: readonly Example[]): Promise<Ordered[]> =>
      (await rollouts.scorePools(purposeOf(examples, data, row.name), row.weights, examples))
        .map((scores, index) => orderedBy(examples[index], scores));
    return predictWith(await withSlates(data.validation, order, config, reward));
  }
  return async (batch) => {
    const answers = await rollouts.complete(`test of ${row.name}`, row.weights, batch);
    return {
      predictions: answers.map(({ written, ranking }) => ({
        ...written,
        completed: ranking.slice(0, COMPLETED_LENGTH),
      })),
      // The run has already said which text goes unread.
      omissions: data.notes ? [] : answers.map(({ omissions: { unreadKey: _, ...cuts } }) => cuts),
    };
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
    open: async () => predictWith(await withSlates(data.validation, order, config, reward, cuts)),
  }];
}

function predictWith(predict: Predictor): Predict {
  return async (batch) => ({ predictions: await predict(batch) });
}

function purposeOf([first]: readonly Example[], { validation }: Prepared, row: string): string {
  return `${first === validation[0] ? "validation" : "test"} of ${row}`;
}
