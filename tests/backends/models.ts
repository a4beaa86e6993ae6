/** A small model of every architecture, and groups to train it on. */
import { overlay, type Table } from "../../configs/table.ts";
import { parseConfig } from "../../policy/config.ts";
import type { Group, ScoredGroup } from "../../policy/group.ts";
import { describePolicy } from "../../policy/kinds.ts";
import { RANK_PHASE, SLATE_PHASE } from "../../ranking/answer.ts";
import { upgradeConfig } from "../../storage/migrate.ts";
import { FAMILIES, LISTENER, tinyModel } from "../support/models.ts";

export const ARCHITECTURES: Record<string, Table> = {
  "the item model": { model: { policy: "item", width: 16 } },
  ...Object.fromEntries(FAMILIES.map((family) => [family, { model: { path: tinyModel(family) } }])),
};

export const EXAMPLES = [LISTENER, { ...LISTENER, id: "newcomer", history: LISTENER.history?.slice(0, 2) }];

export function specOf(...settings: Table[]) {
  const config = parseConfig(
    // With the short prompts of version 1, since a software GPU is slow.
    upgradeConfig(overlay({ rollout: { group_size: 3, temperature: 0.8 } }, ...settings), 1),
  );
  return describePolicy(config, { train: EXAMPLES, validation: [], test: [] });
}

/** A random model writes no blocks, so phases and advantages are dealt out. Some ratios land past the clip. */
export function scored(groups: Group[]): ScoredGroup[] {
  return groups.map((group) => ({
    ...group,
    advantages: [{ slate: 1, rank: -0.5 }, { slate: -0.25, rank: 0.75 }, { slate: -0.75, rank: -0.25 }],
    completions: group.completions.map((completion) => ({
      ...completion,
      phases: completion.phases.map((_, i, { length }) => (i < length / 2 ? SLATE_PHASE : RANK_PHASE)),
      logProbs: completion.logProbs.map((value, i) => value + [0, 0.1, -0.4, 0.4][i % 4]),
    })),
  }));
}
