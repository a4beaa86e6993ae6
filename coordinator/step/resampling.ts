/** Dynamic sampling, as in DAPO: a flat group teaches nothing, so another prompt takes its place. */
import { range } from "../../base/lists.ts";
import { deriveSeed, Random } from "../../base/random.ts";
import type { Example } from "../../ranking/example.ts";
import { isFlat } from "../../ranking/method.ts";
import type { Plan } from "../plan.ts";
import { augmented, type Batch } from "./schedule.ts";
import type { Scored } from "./scoring.ts";

/** Replaces flat groups up to `train.resample_flat` times. The draws follow from the step's seed alone. */
export async function withoutFlatGroups(
  scored: Scored,
  train: readonly Example[],
  { config, kind }: Pick<Plan, "config" | "kind">,
  sampleAndScore: (batch: Batch) => Promise<Scored>,
): Promise<Scored> {
  for (const round of range(config.train.resample_flat)) {
    const places = range(scored.scores.length).filter((place) => isFlat(scored.scores[place]));
    if (places.length === 0) break;
    const seed = deriveSeed(scored.batch.seed, "resample", round);
    const random = new Random(seed);
    const batch = { ...scored.batch, seed, examples: places.map(() => train[random.below(train.length)]) };
    scored = replaced(
      scored,
      places,
      await sampleAndScore(augmented(batch, kind, config)),
    );
  }
  return scored;
}

function replaced(scored: Scored, places: readonly number[], fresh: Scored): Scored {
  const merged = <T>(listOf: (scored: Scored) => readonly T[]): T[] =>
    listOf(scored).map((old, place) => listOf(fresh)[places.indexOf(place)] ?? old);
  const { wait, sync, sample } = scored.seconds;
  return {
    ...scored,
    groups: merged(({ groups }) => groups),
    scores: merged(({ scores }) => scores),
    encoded: {
      examples: merged(({ encoded }) => encoded.examples),
      groups: merged(({ encoded }) => encoded.groups),
    },
    seconds: { wait, sync, sample: sample + fresh.seconds.sample + fresh.seconds.sync },
    scoreSeconds: scored.scoreSeconds + fresh.scoreSeconds,
    rewardCalls: fresh.rewardCalls,
    resampled: {
      first: scored.resampled?.first ?? scored.scores,
      groups: (scored.resampled?.groups ?? 0) + places.length,
    },
  };
}
