/** The rows of a report that the first stage of recommendation gives by itself. */

import type { Splits } from "../../data/splits.ts";
import { type Blend, blendOf, type Signal } from "../../policy/pointer/recommender/blend.ts";
import type { ItemStage } from "../../policy/pointer/recommender/item_stage.ts";
import { type Ordered, withSlates } from "../../ranking/baselines/slates.ts";
import type { Example } from "../../ranking/example.ts";
import { COMPLETED_LENGTH } from "../../ranking/metrics.ts";
import { countingRows } from "../report/rows.ts";
import type { Row, Run } from "../run.ts";
import type { LogPlan } from "./plan.ts";

/** Popularity breaks the many ties of counts, and of words. */
const TIE_BREAK = 1e-4;

function alone(wanted: Signal): Blend {
  return blendOf((signal) => signal === wanted ? 1 : signal === "popularity" ? TIE_BREAK : 0);
}

/** On given pools, the usual baselines come first. Over the whole catalogue, each baseline retrieves for itself. */
export function firstStageRows(
  stage: ItemStage,
  run: Run,
  log: LogPlan,
  splits: Splits<readonly Example[]>,
): Row[] {
  const { config, reward, spec } = run.plan;
  const cap = config.reward.slate_cap;
  const ranking = (name: string, blend: Blend): Row => ({
    name,
    async predict() {
      const order = async (examples: readonly Example[]): Promise<Ordered[]> =>
        (await stage.rank(examples, blend)).map((ranking) => ({ ranking }));
      return { predictions: await withSlates(splits, order, cap, reward) };
    },
  });
  const retrieving = (name: string, blend?: Blend): Row => ({
    name,
    async predict() {
      const own = (examples: readonly Example[]): Promise<readonly Example[]> | readonly Example[] =>
        blend ? stage.best(examples, Math.max(cap, COMPLETED_LENGTH), blend) : examples;
      const pools = { validation: await own(splits.validation), test: await own(splits.test) };
      const order = (examples: readonly Example[]): Ordered[] =>
        examples.map(({ candidates }) => ({ ranking: candidates.map(({ id }) => id) }));
      return { examples: pools.test, predictions: await withSlates(pools, order, cap, reward) };
    },
  });
  const row = log.retrieves ? retrieving : ranking;
  const learned = [
    ...spec.pointer?.encoder ? [row("titles", alone("title_recent"))] : [],
    row("scorer", alone("scorer")),
  ];
  return log.retrieves
    ? [
      row("popularity", alone("popularity")),
      row("co-occurrence", alone("cooccurrence_recent")),
      ...learned,
      retrieving("input-order"),
    ]
    : [...countingRows(run), ...learned, row("blend", stage.blends.given)];
}
