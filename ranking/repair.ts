import type { Config } from "../configs/config.ts";
import type { Answer, Entry } from "./answer.ts";
import type { Example } from "./example.ts";
import { withinLimits } from "./limits.ts";
import { BLOCKS } from "./names.ts";

/** Distinct ids of the pool, within the caps and limits. The ranking is part of the slate, and is empty only if that is. */
export interface RepairedAnswer {
  readonly slate: string[];
  readonly ranking: string[];
  /** Whether this differs from what the model wrote. */
  readonly repaired: boolean;
}

/** Makes any answer usable, for ranking and serving. Rewards and metrics never see a repaired answer. */
export function repair(
  answer: Answer,
  example: Example,
  { reward: settings, limits, rollout, prompt: { format } }: Pick<
    Config,
    "reward" | "limits" | "rollout" | "prompt"
  >,
): RepairedAnswer {
  if (rollout.empty_slates && answer.slate?.length === 0) {
    return { slate: [], ranking: [], repaired: BLOCKS[format].some((phase) => !says(answer[phase], [])) };
  }
  const written = { slate: idsIn(answer.slate), rank: idsIn(answer.rank) };
  const pool = example.candidates.map(({ id }) => id);
  const order =
    [written.rank, written.slate, pool].values().map((ids) => withinLimits(example, ids, limits)).find((
      ids,
    ) => ids.length > 0) ?? [];
  const ranking = order.slice(0, Math.min(settings.rank_cap, settings.slate_cap));
  // Ranked items are kept first when the slate is cut to its cap. The slate keeps the order in which it was written.
  const kept = new Set(
    withinLimits(example, [...new Set([...ranking, ...written.slate])], limits).slice(0, settings.slate_cap),
  );
  const slate = [...new Set([...written.slate, ...ranking])].filter((id) => kept.has(id));
  const result = { slate, rank: ranking };
  return { slate, ranking, repaired: BLOCKS[format].some((phase) => !says(answer[phase], result[phase])) };
}

/** The candidates that a block names, once each. */
export function idsIn(entries: readonly Entry[] = []): string[] {
  return [...new Set(entries.filter(({ inPool }) => inPool).map(({ name }) => name))];
}

function says(entries: readonly Entry[] | undefined, ids: readonly string[]): boolean {
  return entries?.length === ids.length && entries.every(({ name }, index) => name === ids[index]);
}
