/** A reward module's own rules for making a slate of a model's scores. They show whether RL was needed. */
import { InputError, messageOf } from "../../base/errors.ts";
import { quote } from "../../base/text.ts";
import { forReward, type Heuristic } from "../custom.ts";
import { COMPLETED_LENGTH } from "../metrics.ts";
import type { Cut } from "./slates.ts";

/** @throws InputError from the cut, if the heuristic throws or gives anything but a list of ids. */
export function heuristicCut(heuristic: Heuristic): Cut {
  return ({ ranking, scores = [] }, given) => {
    const example = forReward(given);
    const byId = new Map(example.candidates.map((candidate) => [candidate.id, candidate]));
    try {
      const picked: unknown = heuristic(
        ranking.map((id, at) => ({ ...byId.get(id)!, score: scores[at] })),
        example,
      );
      if (!Array.isArray(picked) || !picked.every((id) => byId.has(id))) {
        throw new Error("it must give a list of the pool's ids");
      }
      const slate = ranking.filter((id) => picked.includes(id));
      return {
        slate,
        ranking: slate,
        completed: [...new Set([...slate, ...ranking])].slice(0, COMPLETED_LENGTH),
      };
    } catch (error) {
      throw new InputError(
        `reward.module: a heuristic failed on example ${quote(example.id)}: ${messageOf(error)}`,
      );
    }
  };
}
