import { InputError } from "../../base/errors.ts";
import { sum } from "../../base/lists.ts";
import { type Example, isAnswerable, isLabelled, missedByPool } from "../../ranking/example.ts";
import { withWeakLabels } from "../../ranking/gold_answers.ts";
import {
  describeCounts,
  describeOverlap,
  describeUnanswerable,
  divideQueries,
  requireAllSplits,
} from "../divide.ts";
import { readCollection } from "../queries/collection.ts";
import { findCollection } from "../queries/collection_files.ts";
import { isListed, readListed } from "../queries/listed.ts";
import { toExamples } from "../queries/pools.ts";
import type { Query } from "../queries/query.ts";
import type { ImportContext, PrepareSettings } from "../settings.ts";
import { requireRereadable, type Source } from "../sources.ts";
import { mapSplits, SPLITS, type Splits } from "../splits.ts";
import { formatCount } from "../summary.ts";
import type { Importer } from "./logs.ts";

/** Anyone's queries and passages, in whichever form they come. */
export const importQueries: Importer = async (source, context) => {
  const { settings, summary } = context;
  await requireRereadable(source.path);
  const files = await findCollection(source, settings);
  const set = await (files ? readCollection(files, context) : readListed(source, context));
  const queries = splitQueries(set.published, context);
  requireAllSplits(queries, source.path, "separate queries", summary);
  const examples = await toExamples(Object.values(queries).flat(), set, context);
  const splits = mapSplits((split) => queries[split].flatMap((query) => examples.get(query) ?? []));
  summary.labelled = splits.train.some(isLabelled);
  if (!summary.labelled) {
    summary.note(describeUnlabelled(Object.values(splits).flat(), source.path));
    return splits;
  }
  const unanswerable = SPLITS.find((split) => !splits[split].some(isAnswerable));
  if (unanswerable) {
    throw new InputError(
      `${source.path}: no pool of the ${unanswerable} split holds a relevant passage. ` +
        "Raise --pool-size, or give more queries.",
    );
  }
  summary.note(
    ...describeUnanswerable(splits),
    ...describeMisses(splits),
    describeOverlap(queries, "queries", set.published),
  );
  return splits;
};

/** Whether a source that another kind refused looks like one for this. */
export async function holdsQueries(source: Source, settings: PrepareSettings): Promise<boolean> {
  try {
    await requireRereadable(source.path);
    return await findCollection(source, settings) !== undefined || await isListed(source, settings);
  } catch (error) {
    if (error instanceof InputError) return false;
    throw error;
  }
}

function splitQueries(published: Splits<Query[]>, context: ImportContext): Splits<Query[]> {
  const { summary } = context;
  const splits = divideQueries(published, context, {
    keepTest: true,
    queryOf: ({ text }) => text.toLowerCase(),
  });
  const [given, kept] = [published, splits].map((all) => sum(SPLITS.map((split) => all[split].length)));
  summary.skip("queries beyond --sizes (see --all)", "", given - kept);
  const named = SPLITS.filter((split) => published[split].length > 0);
  if (named.length === 2) {
    const [from, cut] = !named.includes("train")
      ? ["its held-out files", "all three splits are"]
      : named.includes("test")
      ? ["its training queries", "validation is"]
      : ["its validation queries", "the test is"];
    summary.note(`the source has two splits, so ${cut} cut from ${from}`);
  }
  return splits;
}

function describeUnlabelled(examples: readonly Example[], path: string): string {
  if (examples.every(({ candidates }) => candidates.length === 1)) {
    throw new InputError(
      `${path}: there are no labels, and each pool has one passage, which leaves nothing to choose. ` +
        "List more for each query, or name all passages with --corpus FILE.",
    );
  }
  if (!examples.some(({ fields }) => fields)) {
    return "there are no labels and no answers, so training needs a reward.module";
  }
  const [held, all] = [withWeakLabels(examples), examples].map(({ length }) => formatCount(length));
  return `there are no labels; pools in which a passage holds the answer: ${held} of ${all}`;
}

function describeMisses(splits: Splits<Example[]>): string[] {
  const misses = (example: Example): boolean => missedByPool(example).length > 0;
  return [
    ...describeCounts(splits, "pools that miss a relevant passage", misses),
    ...describeCounts(
      splits,
      "pools that miss them all, which training skips",
      (one) => misses(one) && !isAnswerable(one),
    ),
  ];
}
