/** Splitting records that carry no time. */
import { InputError } from "../base/errors.ts";
import { sum } from "../base/lists.ts";
import { Random } from "../base/random.ts";
import type { Example } from "../ranking/example.ts";
import type { ImportContext, PrepareSettings } from "./settings.ts";
import type { SourceFile } from "./sources.ts";
import { mapSplits, quotas, type Split, SPLITS, type Splits, splitSizes } from "./splits.ts";
import { formatCount, type Summary } from "./summary.ts";

export interface Division<T> {
  /** Records that overlap, and so must stay in one split. By default none do. */
  readonly group?: (records: readonly T[]) => T[][];
  /** Whether a published test split stays whole, so that validation is cut from training. */
  readonly keepTest?: boolean;
}

const SPLIT_NAMES: Splits<RegExp> = {
  train: /(^|[^a-z])train(ing)?[^a-z]/,
  validation: /(^|[^a-z])(dev|val|valid|validation)[^a-z]/,
  test: /(^|[^a-z])test[^a-z]/,
};

/** The files of each published split, going by their names. Files that name no split count as training. */
export function bySplitName(files: readonly SourceFile[]): Splits<readonly SourceFile[]> {
  const splitOf = ({ name }: SourceFile): Split =>
    SPLITS.find((split) => SPLIT_NAMES[split].test(name)) ?? "train";
  return mapSplits((split) => files.filter((file) => splitOf(file) === split));
}

/** Keeps to the published splits. One held-out file gives both validation and test, and one file gives all three. */
export function divide<T>(
  published: Splits<T[]>,
  settings: PrepareSettings,
  { group, keepTest }: Division<T>,
): Splits<T[]> {
  const random = new Random(settings.seed, "splits");
  const shuffledGroups = (records: T[]): T[][] =>
    random.shuffled(group?.(records) ?? records.map((record) => [record]));
  const cutValidation = (records: T[], sizeOfRest: number): [validation: T[], rest: T[]] => {
    const groups = shuffledGroups(records);
    const share = Math.round(records.length * settings.sizes[1] / sum([settings.sizes[1], sizeOfRest]));
    return [take(groups, Math.max(share, leastOf(records.length)), 1), groups.flat()];
  };
  const { train, validation, test } = published;
  const heldOut = [...validation, ...test];
  const total = train.length + heldOut.length;
  const splits = { ...published };
  if (train.length === 0 || heldOut.length === 0) {
    const groups = shuffledGroups([...train, ...heldOut]);
    const shares = splitSizes(total, settings.sizes, leastOf(total));
    splits.test = take(groups, shares.test, 2);
    splits.validation = take(groups, shares.validation, 1);
    splits.train = groups.flat();
  } else if (validation.length === 0 && keepTest) {
    [splits.validation, splits.train] = cutValidation(train, settings.sizes[0]);
  } else if (validation.length === 0 || test.length === 0) {
    [splits.validation, splits.test] = cutValidation(heldOut, settings.sizes[2]);
  }
  const most = quotas(total, settings);
  return mapSplits((split) => random.sample(splits[split], most[split]));
}

type Judged = Pick<Example, "relevant">;

/**
 * {@link divide} for queries. Those with a relevant passage in common stay together, unless that would leave a split with
 * under half its share. Records for which `queryOf` is the same always do.
 */
export function divideQueries<T extends Judged>(
  published: Splits<T[]>,
  { settings, summary }: ImportContext,
  { keepTest, queryOf }: Pick<Division<T>, "keepTest"> & { queryOf(record: T): string },
): Splits<T[]> {
  const by = (passagesOf: (record: T) => Iterable<string>): Splits<T[]> =>
    divide(published, settings, {
      keepTest,
      group: (records) => components(records, (record) => [`\0${queryOf(record)}`, ...passagesOf(record)]),
    });
  const [byQuery, byPassage] = [by(() => []), by(({ relevant }) => relevant.keys())];
  if (settings.groupBy) return settings.groupBy === "query" ? byQuery : byPassage;
  if (SPLITS.every((split) => byPassage[split].length >= byQuery[split].length / 2)) return byPassage;
  summary.note("split by query, since too many queries share relevant passages to keep them together");
  return byQuery;
}

/** Refuses a source whose `records` leave a split empty. */
export function requireAllSplits(
  splits: Splits<unknown[]>,
  path: string,
  records: string,
  summary: Summary,
): void {
  if (SPLITS.every((split) => splits[split].length > 0)) return;
  throw new InputError(
    `${path}: there are too few ${records} for three splits. Give more.${summary.explain()}`,
  );
}

/** A split of one or two examples could not fill their pools from each other. */
function leastOf(total: number): number {
  return Math.max(1, Math.min(5, Math.floor(total / 10)));
}

/** Removes whole groups of up to `count` records in all, or else the smallest one. Leaves `spare` groups. */
function take<T>(groups: T[][], count: number, spare: number): T[] {
  const taken: T[][] = [];
  for (let at = groups.length - 1, room = count; at >= 0 && room > 0 && groups.length > spare; at--) {
    if (groups[at].length > room) continue;
    room -= groups[at].length;
    taken.push(...groups.splice(at, 1));
  }
  if (taken.length > 0 || groups.length <= spare) return taken.flat();
  return groups.sort((a, b) => b.length - a.length).pop() ?? [];
}

/** The connected components of `records`, two of which are joined if they have a key in common. */
export function components<T>(records: readonly T[], keysOf: (record: T) => Iterable<string>): T[][] {
  const parents = Int32Array.from(records.keys());
  const rootOf = (index: number): number => {
    while (parents[index] !== index) index = parents[index] = parents[parents[index]];
    return index;
  };
  const holders = new Map<string, number>();
  for (const [index, record] of records.entries()) {
    for (const key of keysOf(record)) {
      const holder = holders.get(key);
      if (holder === undefined) holders.set(key, index);
      else parents[rootOf(index)] = rootOf(holder);
    }
  }
  return [...Map.groupBy(records, (_, index) => rootOf(index)).values()];
}

/** A note on how much of the test a model could pass by remembering passages. */
export function describeOverlap(
  { train, test }: Splits<readonly Judged[]>,
  records: string,
  published: Splits<readonly unknown[]>,
): string {
  const trained = new Set(train.flatMap(({ relevant }) => [...relevant.keys()]));
  const shared = test.filter(({ relevant }) => relevant.keys().some((id) => trained.has(id))).length;
  const isOurs = published.train.length === 0 || published.validation.length + published.test.length === 0;
  return `test ${records} that share a relevant passage with training: ` +
    `${formatCount(shared)} of ${formatCount(test.length)}${shared > 0 && isOurs ? " (see --group-by)" : ""}`;
}

/** A note with each split's count of the examples for which `holds` is true, if there are any. */
export function describeCounts(
  splits: Splits<readonly Example[]>,
  what: string,
  holds: (example: Example) => unknown,
): string[] {
  const counts = SPLITS.map((split) => splits[split].filter(holds).length);
  const listed = SPLITS.map((split, at) => `${formatCount(counts[at])} ${split}`).join(", ");
  return sum(counts) === 0 ? [] : [`${what}: ${listed}`];
}

export function describeUnanswerable(splits: Splits<readonly Example[]>): string[] {
  return describeCounts(
    splits,
    "unanswerable questions, whose right slate is empty",
    (one) => one.unanswerable,
  );
}
