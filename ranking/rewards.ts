import type { RewardSettings } from "../configs/schema/method.ts";
import type { Format } from "../configs/schema/prompt.ts";
import type { Answer, Entry } from "./answer.ts";
import { type Example, gradesOf } from "./example.ts";
import { hits, ndcg, ratio } from "./gain.ts";
import { BLOCKS, entryKey, type Phase } from "./names.ts";

/** What a phase earns when its block is missing, or when a ranking leaves its slate. */
const FORMAT_PENALTY = -1;

/** Both phases' rewards. A phase that the format does not have earns 0. */
export function rewards(
  { slate, rank }: Answer,
  example: Example,
  settings: RewardSettings,
  format: Format,
): Record<Phase, number> {
  const selects = BLOCKS[format].includes("slate");
  const ranks = BLOCKS[format].includes("rank");
  const offered = selects ? slate : example.candidates.map(({ id }) => ({ name: id, inPool: true }));
  return {
    slate: !selects ? 0 : slate ? slateReward(slate, example, settings) : FORMAT_PENALTY,
    rank: !ranks ? 0 : offered && rank ? rankReward(rank, offered, example, settings) : FORMAT_PENALTY,
  };
}

/** What the built-in slate reward measures. */
export function slateMeasure({ task }: Pick<Example, "task">, { slate }: RewardSettings): "recall" | "f1" {
  return slate !== "auto" ? slate : task === "evidence" ? "f1" : "recall";
}

/** The names as written: ids, and the text of whatever is not in the pool. */
export function namesIn(entries: readonly Entry[] = []): string[] {
  return entries.map(({ name }) => name);
}

/** How many entries name what an earlier one does. */
export function repeatsIn(block: readonly Entry[]): number {
  return block.length - new Set(block.map(entryKey)).size;
}

function slateReward(slate: readonly Entry[], example: Example, settings: RewardSettings): number {
  const scored = slate.slice(0, settings.slate_cap);
  const found = hits(namesIn(scored), gradesOf(example));
  const reward = example.unanswerable
    ? Number(slate.length === 0)
    : slateMeasure(example, settings) === "f1"
    ? ratio(2 * found, new Set(scored.map(entryKey)).size + example.relevant.size)
    : ratio(found, example.relevant.size);
  return reward - penalties(slate, settings.slate_cap, settings);
}

function rankReward(
  rank: readonly Entry[],
  slate: readonly Entry[],
  example: Example,
  settings: RewardSettings,
): number {
  const offered = new Set(slate.map(entryKey));
  if (!rank.every((entry) => offered.has(entryKey(entry)))) return FORMAT_PENALTY;
  const reward = slateNdcg(rank.slice(0, settings.rank_cap), slate, example, settings.ndcg_cutoff);
  return reward - penalties(rank, settings.rank_cap, settings);
}

/** Repeats past the cap cost no more, so that the penalty is bounded. */
function penalties(
  block: readonly Entry[],
  cap: number,
  { over_cap_penalty, repeat_penalty }: RewardSettings,
): number {
  return (block.length > cap ? over_cap_penalty : 0) + repeat_penalty * repeatsIn(block.slice(0, cap));
}

/** Equation 10. The ideal list holds only the slate's relevant items, so the ranker is not blamed for the slate. */
function slateNdcg(
  rank: readonly Entry[],
  slate: readonly Entry[],
  example: Example,
  cutoff: number,
): number {
  const offered = new Set(namesIn(slate));
  return ndcg(namesIn(rank), new Map([...gradesOf(example)].filter(([id]) => offered.has(id))), cutoff);
}
