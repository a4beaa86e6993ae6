import type { Random } from "../base/random.ts";
import type { Config } from "../configs/config.ts";
import type { WarmStartTarget } from "../configs/schema/training.ts";
import type { Example } from "./example.ts";
import { withinLimits } from "./limits.ts";

/**
 * A supervised target: a slate, and its ranking, best first, with ties in random order. The paper's slate hides the
 * relevant items among random others. Another holds them alone, and in the ranking's order: a second draw would teach
 * the model to rank at random what it had just put in order.
 */
export function warmStartTarget(
  example: Example,
  { reward: settings, limits }: Pick<Config, "reward" | "limits">,
  random: Random,
  target: WarmStartTarget = "paper",
): { slate: string[]; rank: string[] } {
  const { candidates, relevant } = example;
  const grade = (id: string): number => relevant.get(id) ?? 0;
  const isClean = target === "relevant" || target === "teacher";
  const ordered = random.shuffled(candidates.map(({ id }) => id))
    .filter((id) => relevant.has(id) || !(isClean || example.unanswerable))
    .sort((a, b) => grade(b) - grade(a));
  const best = withinLimits(example, ordered, limits).slice(0, settings.slate_cap);
  return {
    slate: isClean ? best : random.shuffled(best),
    rank: best.slice(0, settings.rank_cap),
  };
}

/** The example for a decoupled pipeline's ranker: its candidates are `slate`, less repeats and unknown names. */
export function narrowPool(example: Example, slate: readonly string[]): Example {
  const byId = new Map(example.candidates.map((candidate) => [candidate.id, candidate]));
  const kept = new Set(slate);
  return {
    ...example,
    wholePool: example.candidates,
    candidates: [...kept].flatMap((id) => byId.get(id) ?? []),
    relevant: new Map([...example.relevant].filter(([id]) => kept.has(id))),
  };
}
