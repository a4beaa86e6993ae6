/** A reward module's own rules for making a slate of a model's scores. They show whether RL was needed. */
import type { Example } from "../example.ts";
import { COMPLETED_LENGTH } from "../metrics.ts";
import type { Cut, Ordered } from "./slates.ts";

/** Picks a slate's ids from a pool in the warm start's order of preference. */
export type Heuristic = (ordered: Ordered, example: Example) => Promise<readonly string[]>;

export function heuristicCut(heuristic: Heuristic): Cut {
  return async (ordered, example) => {
    const picked = await heuristic(ordered, example);
    const slate = ordered.ranking.filter((id) => picked.includes(id));
    const completed = [...new Set([...slate, ...ordered.ranking])].slice(0, COMPLETED_LENGTH);
    return { slate, ranking: slate, completed };
  };
}
