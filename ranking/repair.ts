import type { RewardSettings } from "../configs/schema/method.ts";
import type { Format } from "../configs/schema/prompt.ts";
import type { Answer, Entry } from "./answer.ts";
import type { Example } from "./example.ts";
import { BLOCKS } from "./names.ts";

/** Distinct ids of the pool, within the caps. The ranking is part of the slate, and neither is empty. */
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
  settings: RewardSettings,
  format: Format,
): RepairedAnswer {
  const written = { slate: idsIn(answer.slate), rank: idsIn(answer.rank) };
  const pool = example.candidates.map(({ id }) => id);
  const order = [written.rank, written.slate].find((ids) => ids.length > 0) ?? pool;
  const ranking = order.slice(0, Math.min(settings.rank_cap, settings.slate_cap));
  // Ranked items are kept first when the slate is cut to its cap. The slate keeps the order in which it was written.
  const kept = new Set([...new Set([...ranking, ...written.slate])].slice(0, settings.slate_cap));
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
