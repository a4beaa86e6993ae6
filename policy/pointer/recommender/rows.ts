/** The rows of a report that the recommender gives by itself. */
import type { Ordered } from "../../../ranking/baselines/slates.ts";
import type { Example } from "../../../ranking/example.ts";
import { COMPLETED_LENGTH } from "../../../ranking/metrics.ts";
import type { RankerRow } from "../../kind.ts";
import type { Spec } from "../../spec.ts";
import { type Blend, blendOf, type Signal } from "./blend.ts";
import type { Recommender } from "./recommender.ts";

/** Popularity breaks the many ties of counts, and of words. */
const TIE_BREAK = 1e-4;

function alone(wanted: Signal): Blend {
  return blendOf((signal) => signal === wanted ? 1 : signal === "popularity" ? TIE_BREAK : 0);
}

function inPoolOrder(examples: readonly Example[]): Ordered[] {
  return examples.map(({ candidates }) => ({ ranking: candidates.map(({ id }) => id) }));
}

/** Over the whole catalogue, each row retrieves for itself, and two of them stand in for the usual baselines. */
export function recommenderRows(
  recommender: Recommender,
  { config, base }: Spec,
  retrieves: boolean,
): RankerRow[] {
  const size = Math.max(config.reward.slate_cap, COMPLETED_LENGTH);
  const row = (name: string, blend: Blend): RankerRow =>
    retrieves
      ? { name, order: inPoolOrder, retrieve: (examples) => recommender.retrieve(examples, size, blend) }
      : {
        name,
        order: async (examples) => (await recommender.rank(examples, blend)).map((ranking) => ({ ranking })),
      };
  const learned = [...base ? [row("titles", alone("title_recent"))] : [], row("scorer", alone("scorer"))];
  return retrieves
    ? [
      row("popularity", alone("popularity")),
      row("co-occurrence", alone("cooccurrence_recent")),
      ...learned,
      { name: "input-order", order: inPoolOrder },
    ]
    : [...learned, row("blend", recommender.blends.given)];
}
