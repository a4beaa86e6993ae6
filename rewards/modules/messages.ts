/** What the coordinator asks of the module that `reward.module` names, in either language. */
import { inspect } from "node:util";
import { z } from "zod";
import type { Candidate, Example } from "../../ranking/example.ts";
import type { Rewards } from "../../ranking/method.ts";
import { isMeasure } from "../../ranking/metrics.ts";
import type { Phase } from "../../ranking/names.ts";
import type { Earned, RewardInput } from "../reward.ts";

export type ModuleRequest =
  | { readonly kind: "describe" }
  | { readonly kind: Phase; readonly input: Partial<RewardInput> }
  | { readonly kind: "advantages"; readonly rewards: readonly Rewards[] }
  | {
    readonly kind: "heuristic";
    readonly index: number;
    readonly pool: readonly (Candidate & { readonly score: number })[];
    readonly example: Example;
  };

export interface Description {
  /** For each phase that the module scores, the parts of the input that its function takes. */
  readonly takes: Partial<Record<Phase, readonly (keyof RewardInput)[]>>;
  readonly heuristics: number;
  readonly hasAdvantages: boolean;
}

/** Larger rewards would overflow the learner's 32-bit arithmetic once they are squared. */
const MAX_REWARD = 1e9;
const MAX_MEASURES = 20;

/** What a module's function returned: a number, or `{ reward, ...measures }`. */
export function earnedFrom(value: unknown): Earned {
  const isRecord = typeof value === "object" && value !== null && "reward" in value;
  const { reward, ...measures } = (isRecord ? value : { reward: value }) as Record<string, number>;
  const names = Object.keys(measures);
  if (
    ![reward, ...Object.values(measures)].every((one) =>
      typeof one === "number" && Math.abs(one) <= MAX_REWARD
    )
  ) {
    refuse(`It returned ${inspect(value, { breakLength: Infinity })}, not a number within ±1e9.`);
  }
  if (names.length > MAX_MEASURES || !names.every(isMeasure)) {
    refuse(
      `It returned the measures ${
        names.join(", ")
      }. Give at most ${MAX_MEASURES}, named with letters, digits ` +
        'and "_", and not as a metric is: slate_…, rank_…, well_formed or loss.',
    );
  }
  return { reward, ...names.length > 0 && { measures } };
}

const advantage = z.number().min(-MAX_REWARD).max(MAX_REWARD);

/** What a module's `advantages` returns for each completion: one for each phase, or one for both. */
export const advantagesSchema = z.array(z.union([
  z.object({ slate: advantage, rank: advantage }),
  advantage.transform((both) => ({ slate: both, rank: both })),
]));

/** A stack would show only our own code. */
function refuse(message: string): never {
  throw Object.assign(new Error(message), { stack: undefined });
}
