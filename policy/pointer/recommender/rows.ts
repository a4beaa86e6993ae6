/** The recommender's own rows of a report. */
import type { Ordered } from "../../../ranking/baselines/slates.ts";
import type { Example } from "../../../ranking/example.ts";
import { COMPLETED_LENGTH } from "../../../ranking/metrics.ts";
import type { RankerRow } from "../../kind.ts";
import type { Spec } from "../../spec.ts";
import { type Blend, blendOf, type Signal } from "./blend.ts";
import type { Recommender } from "./recommender.ts";

/** Popularity breaks the many ties of counts, and of words. */
const TIE_BREAK = 1e-4;
/** The user's items by how often they were bought, then by how lately, and then by popularity. */
const OWN_FREQUENT: Partial<Blend> = { own_count: 1, own_age: -2e-3, popularity: TIE_BREAK / 4 };

/** On the examples' own pools. */
export function poolRows(recommender: Recommender, spec: Spec): RankerRow[] {
  return Object.entries({ ...learned(spec), blend: recommender.blends.given }).map(([name, blend]) => ({
    name,
    order: async (examples) => (await recommender.rank(examples, blend)).map((ranking) => ({ ranking })),
  }));
}

/** Over the whole catalogue each row retrieves for itself, and the first ones replace the usual baselines. */
export function catalogueRows(recommender: Recommender, spec: Spec): RankerRow[] {
  const { reward, model } = spec.config;
  const size = Math.max(reward.slate_cap, COMPLETED_LENGTH);
  const blends = {
    "popularity": alone("popularity"),
    "co-occurrence": alone("cooccurrence_recent"),
    ...model.repeats && { "own-frequent": blendOf((signal) => OWN_FREQUENT[signal] ?? 0) },
    ...learned(spec),
  };
  return [
    ...Object.entries(blends).map(([name, blend]): RankerRow => ({
      name,
      order: inPoolOrder,
      retrieve: (examples) => recommender.retrieve(examples, size, blend),
    })),
    { name: "input-order", order: inPoolOrder },
  ];
}

function learned({ base }: Spec): Record<string, Blend> {
  return { ...base && { titles: alone("title_recent") }, scorer: alone("scorer") };
}

function alone(wanted: Signal): Blend {
  return blendOf((signal) => signal === wanted ? 1 : signal === "popularity" ? TIE_BREAK : 0);
}

function inPoolOrder(examples: readonly Example[]): Ordered[] {
  return examples.map(({ candidates }) => ({ ranking: candidates.map(({ id }) => id) }));
}
