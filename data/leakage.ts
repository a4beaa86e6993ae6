/** Signs that a model could score well on some examples without reading them. */
import { InputError } from "../base/errors.ts";
import { subsample, sum } from "../base/lists.ts";
import { quote } from "../base/text.ts";
import { type Example, isAnswerable, userOf } from "../ranking/example.ts";
import { SPLITS, type Splits } from "./splits.ts";
import { formatCount } from "./summary.ts";
import type { WholeLog } from "./whole_log.ts";

type Data = Splits<readonly Example[]> & WholeLog;

const HELD_OUT = ["validation", "test"] as const;

/** Of each split. */
const SAMPLED_EXAMPLES = 1000;

/** A finding is this many standard deviations above chance. Many rules are tried, so the bar is high. */
const LEAST_Z_SCORE = 4.5;

/** Two examples seldom share a history this long by chance, or a pool this large in one order. */
const DISTINCTIVE_LENGTH = 5;

/** A family of rules that pick candidates without reading them. */
interface Shortcut {
  /** For each candidate, the rule that picks it, in words. */
  rules(example: Example): string[];
  /** How much of the way from chance to a perfect score is worth a warning. */
  readonly leastGain: number;
  readonly hint: string;
}

const BY_PLACE = {
  leastGain: 0.1,
  hint: "Shuffle the pools, or set data.ranked = true if their order is a retriever's.",
};
// Popular items are honestly predictable, so ids get a higher bar.
const BY_ID = { leastGain: 0.3, hint: "Use ids that say nothing of the label." };

const PLACES: readonly Shortcut[] = [
  { ...BY_PLACE, rules: ({ candidates }) => candidates.map((_, at) => `at place ${at + 1} of its pool`) },
  {
    ...BY_PLACE,
    rules: ({ candidates }) => candidates.map((_, at) => `at place ${candidates.length - at} from the end`),
  },
];

const inNaturalOrder = new Intl.Collator("en", { numeric: true }).compare;

const IDS: readonly Shortcut[] = [
  { ...BY_ID, rules: ({ candidates }) => candidates.map(({ id }) => `with the id ${quote(id)}`) },
  {
    ...BY_ID,
    rules: ({ candidates }) =>
      candidates.map(({ id }) => `with an id like ${quote(id.replace(/\d+/g, "#"))}`),
  },
  {
    ...BY_ID,
    rules({ candidates }): string[] {
      const ids = candidates.map(({ id }) => id).sort(inNaturalOrder);
      const ends = new Map([[ids[0], "with the lowest id"], [ids.at(-1), "with the highest id"]]);
      return candidates.map(({ id }) => ends.get(id) ?? "with neither the lowest id nor the highest");
    },
  },
];

/** Warnings for the user. The order of `ranked` pools is meant to predict the answer. */
export function describeLeaks(splits: Data, { ranked }: { ranked: boolean }): string[] {
  const samples = SPLITS.map((split) => subsample(splits[split], SAMPLED_EXAMPLES).filter(isAnswerable));
  const strongest = (shortcuts: readonly Shortcut[]): string[] =>
    SPLITS.values().flatMap((split, at) =>
      shortcuts.flatMap((shortcut) => findings(shortcut, samples[at], split))
        .sort((a, b) => b.gain - a.gain).map(({ message }) => message)
    ).take(1).toArray();
  // A ranked pool whose passages are called P1, P2, … shows its order in its ids.
  const byId = ranked && samples.flat().every(isNumberedByPlace) ? [] : strongest(IDS);
  const seen = describeSeenTargets(splits).map((message) => `Warning: ${message}`);
  return [...ranked ? [] : strongest(PLACES), ...byId, ...describeCopies(splits), ...seen];
}

/** @throws InputError if the sequences hold held-out targets, and no user's repeating an item can explain it. */
export function refuseSeenTargets(data: Data, dir: string): void {
  const [seen] = describeSeenTargets(data);
  if (seen && !hasRepeats(data)) throw new InputError(`${dir}: ${seen}`);
}

/** Whether the ids only count the passages, as in P1, P2, … */
export function isNumberedByPlace({ task, candidates }: Example): boolean {
  const [, stem, first] = /^(\D*)([01])$/.exec(candidates[0]?.id ?? "") ?? [];
  return task === "evidence" && candidates.every(({ id }, at) => id === `${stem}${Number(first) + at}`);
}

function findings(
  { rules, leastGain, hint }: Shortcut,
  examples: readonly Example[],
  split: string,
): { gain: number; message: string }[] {
  const statsByRule = new Map<string, { pools: number; hits: number; expected: number; variance: number }>();
  for (const example of examples) {
    const [named, chance] = [rules(example), chanceIn(example)];
    for (const [rule, picked] of Map.groupBy(example.candidates, (_, at) => named[at])) {
      const stats = statsByRule.get(rule) ?? { pools: 0, hits: 0, expected: 0, variance: 0 };
      statsByRule.set(rule, stats);
      stats.pools++;
      stats.hits += picked.filter(({ id }) => example.relevant.has(id)).length / picked.length;
      stats.expected += chance;
      stats.variance += chance * (1 - chance);
    }
  }
  const headroom = examples.length - sum(examples.map(chanceIn));
  return [...statsByRule].flatMap(([rule, { pools, hits, expected, variance }]) => {
    const gain = (hits - expected) / headroom;
    // The 1 keeps a few lucky hits in large pools from counting.
    if (!(gain >= leastGain) || hits - expected < LEAST_Z_SCORE * Math.sqrt(variance + 1)) return [];
    const [found, byChance] = [hits, expected].map((count) => `${Math.round(100 * count / pools)}%`);
    const message = `Warning: in the ${split} split, a candidate ${rule} is relevant ${found} of the time, ` +
      `against ${byChance} by chance. A model can score by that alone. ${hint}`;
    return [{ gain, message }];
  });
}

function chanceIn({ candidates, relevant }: Example): number {
  return candidates.filter(({ id }) => relevant.has(id)).length / candidates.length;
}

function describeCopies(splits: Splits<readonly Example[]>): string[] {
  const trained = new Set(splits.train.flatMap(keysOf));
  return HELD_OUT.flatMap((split) => {
    const copies = splits[split].filter((example) => keysOf(example).some((key) => trained.has(key)));
    if (copies.length === 0) return [];
    const [count, all] = [copies.length, splits[split].length].map(formatCount);
    const first = quote(copies[0].id);
    return `Warning: ${count} of ${all} ${split} examples are also in training (first ${first}), ` +
      "so a model can remember their answers. Remove them from one of the two.";
  });
}

/** Two examples that share a key pose the same problem. */
function keysOf({ id, task, query, history, candidates, relevant }: Example): string[] {
  if (task === "evidence") return [query.normalize("NFKC").toLowerCase().replace(/[\s?.!]+/g, " ").trim()];
  const problem = JSON.stringify([history, [...relevant.keys()].sort()]);
  const pool = candidates.map(({ id }) => id);
  // Two users may well act alike. That they were also dealt the same pool shows a copy.
  if (userOf(id) !== undefined) {
    return [`${problem} id ${id}`, ...pool.length >= DISTINCTIVE_LENGTH ? [`${problem} pool ${pool}`] : []];
  }
  if (history.length >= DISTINCTIVE_LENGTH) return [problem];
  return [`${problem} id ${id}`, ...pool.length > 0 ? [`${problem} pool ${pool.sort()}`] : []];
}

/** A sentence for each split with examples whose history and target both stand in their user's training sequence. */
function describeSeenTargets(data: Data): string[] {
  const sequences = new Map(data.sequences?.map(({ user, items }) => [user, items]));
  let repeats: boolean | undefined;
  const isSeen = ({ id, history, relevant }: Example): boolean => {
    const user = userOf(id) ?? id;
    const items = sequences.get(user) ?? [];
    const holds = items.some((item, at) =>
      relevant.has(item) && at >= history.length &&
      history.every((one, back) => one === items[at - history.length + back])
    );
    // A user may do the same again. `prepare` ends an id with the target's place, which tells a later time apart.
    return holds && !(Number(id.slice(user.length + 1)) > items.length && (repeats ??= hasRepeats(data)));
  };
  return HELD_OUT.flatMap((split) => {
    const seen = data[split].filter(isSeen);
    if (seen.length === 0) return [];
    const [count, all] = [seen.length, data[split].length].map(formatCount);
    return `sequences.jsonl holds the targets of ${count} of ${all} ${split} examples (first ${
      quote(seen[0].id)
    }), ` +
      "so training sees the answers. End each sequence before its user's first validation or test target.";
  });
}

function hasRepeats({ sequences = [] }: WholeLog): boolean {
  return sequences.some(({ items }) => new Set(items).size < items.length);
}
