/** Why a phase fails, in numbers. docs/evaluation.md defines each. */
import { mean, sum } from "../../base/lists.ts";
import type { Config } from "../../configs/config.ts";
import type { PhaseDiagnostics } from "../../monitoring/events.ts";
import type { Completion } from "../../policy/group.ts";
import { isCutOff } from "../../policy/omissions.ts";
import { RANK_PHASE, SLATE_PHASE } from "../../ranking/answer.ts";
import { ratio } from "../../ranking/gain.ts";
import { BLOCKS } from "../../ranking/names.ts";
import type { Report, Validation } from "../../ranking/report.ts";
import { repeatsIn } from "../../ranking/rewards.ts";

const BITS = { slate: SLATE_PHASE, rank: RANK_PHASE } as const;

/** For each phase of the config's format. */
export function phaseDiagnostics(completions: readonly Completion[], config: Config): PhaseDiagnostics {
  const phases = BLOCKS[config.prompt.format];
  return Object.fromEntries(phases.flatMap((phase) => {
    const written = completions.filter(({ answer }) => answer[phase]);
    const blocks = written.map(({ answer }) => answer[phase]!);
    const surprisals = written.map(({ logProbs, phases }) =>
      -sum(logProbs.filter((_, token) => phases[token] & BITS[phase]))
    );
    const isCutHere = (one: Completion): boolean =>
      isCutOff(one, config) && phases.find((each) => !one.answer[each]) === phase;
    return Object.entries({
      entropy: ratio(sum(surprisals), written.length),
      repeats: ratio(sum(blocks.map(repeatsIn)), blocks.flat().length),
      unknown: ratio(blocks.flat().filter(({ inPool }) => !inPool).length, blocks.flat().length),
      cut_off: mean(completions.map((one) => Number(isCutHere(one)))),
    }).map(([name, value]) => [`${phase}_${name}`, value]);
  }));
}

/** The paper's measure of when each phase matures: the first validation of RL at 90% of the best. */
export function stepsTo90(validations: readonly Validation[]): Report["steps_to_90"] {
  const firstAt90 = (metric: string): number | undefined => {
    const measured = validations.filter(({ stage, metrics }) => stage === "rl" && metric in metrics);
    const peak = Math.max(...measured.map(({ metrics }) => metrics[metric]));
    return measured.find(({ metrics }) => peak > 0 && metrics[metric] >= 0.9 * peak)?.step;
  };
  const [slate, rank] = [firstAt90("slate_recall"), firstAt90("ndcg@5")];
  return slate === undefined || rank === undefined ? undefined : { slate, rank };
}
