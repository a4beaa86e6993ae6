/** Data sets that are published as examples, each with a pool of its own. */
import { InputError } from "../../base/errors.ts";
import { sum } from "../../base/lists.ts";
import { Random } from "../../base/random.ts";
import type { Candidate, Example } from "../../ranking/example.ts";
import {
  bySplitName,
  describeOverlap,
  describeUnanswerable,
  divide,
  divideQueries,
  requireAllSplits,
} from "../divide.ts";
import { type JsonRecord, readRecords } from "../records.ts";
import type { ImportContext, PrepareSettings } from "../settings.ts";
import { lacking, type Source, type SourceFile } from "../sources.ts";
import { mapSplits, SPLITS, type Splits } from "../splits.ts";
import { formatCount } from "../summary.ts";
import { openParquet } from "../tables/parquet.ts";
import type { Importer } from "./logs.ts";

export interface PooledSet {
  /** What a record is, in the plural. */
  readonly records: string;
  /** Files of a release that are other versions of the same records. */
  readonly otherVersions?: RegExp;
  /** The name of another set in the same form, if the record is plainly of that. */
  otherSet?(record: JsonRecord): string | undefined;
  /** The record as an example, or the kind of record that it is skipped as. Candidates of one id are the same. */
  parse(record: JsonRecord, settings: PrepareSettings): Example | string;
  /** Examples that overlap, and so must stay in one split. By default, those that share a relevant passage. */
  group?(examples: readonly Example[]): Example[][];
  /** What the versions of one question have in common. By default each example is a question of its own. */
  questionOf?(example: Example): string;
  /** The example as it is written, once its pool is final. */
  finish(example: Example, settings: PrepareSettings, place: string): Example;
}

export function pooledImporter(set: PooledSet): Importer {
  const { questionOf = ({ id }: Example): string => id } = set;
  return async (source, context) => {
    const { settings, summary } = context;
    const files = filesBySplit(source, set);
    const published = mapSplits((): Example[] => []);
    const ids = new Set<string>();
    // Held-out files go first, so that a record in two files is not trained on.
    for (const split of SPLITS.toReversed()) {
      published[split] = await readSome(files[split], set, ids, context);
    }
    const splits = set.group
      ? divide(published, settings, set)
      : divideQueries(published, context, { queryOf: questionOf });
    requireAllSplits(splits, source.path, `separate ${set.records}`, summary);
    if (splits.test[0].task === "evidence") {
      summary.note(...describeUnanswerable(splits), describeOverlap(splits, set.records, published));
    }
    return mapSplits(function* (split) {
      const random = new Random(settings.seed, "pools", split);
      const spares = [splits[split], splits.train].map(distinctCandidates);
      const versions = Map.groupBy(splits[split], questionOf);
      for (const [index, example] of splits[split].entries()) {
        const helpful = versions.get(questionOf(example))!.flatMap(({ relevant }) => [...relevant.keys()]);
        const candidates = resizePool(example, spares, helpful, settings.poolSize, random);
        yield set.finish({ ...example, candidates }, settings, `${split}-${index}`);
      }
    });
  };
}

function filesBySplit(source: Source, set: PooledSet): Splits<readonly SourceFile[]> {
  if (source.isSingleFile) return { train: source.files, validation: [], test: [] };
  const all = source.files.filter(({ name }) => /\.(jsonl?|ndjson|parquet)$/.test(name));
  const main = all.filter(({ path }) =>
    !set.otherVersions?.test(path.slice(source.path.length).toLowerCase())
  );
  const files = main.length > 0 ? main : all;
  if (files.length === 0) throw lacking(source, `JSON, JSON Lines or Parquet files of ${set.records}`);
  return bySplitName(files);
}

/** The usable examples of `files`; of very many, an even sample that is enough for all splits. */
async function readSome(
  files: readonly SourceFile[],
  set: PooledSet,
  ids: Set<string>,
  { settings, summary }: ImportContext,
): Promise<Example[]> {
  const room = settings.all || set.group ? Infinity : sum(settings.sizes);
  const random = new Random(settings.seed, "reservoir");
  const kept: Example[] = [];
  let usable = 0;
  for (const file of files) {
    let count = 0;
    for await (const record of recordsOf(file, settings)) {
      const other = count++ === 0 && summary.credited && set.otherSet?.(record);
      if (other) {
        summary.credited = false;
        summary.note(`${file.path} has the fields of ${other}, so no credit or terms are recorded`);
      }
      const example = set.parse(record, settings);
      if (typeof example === "string") summary.skip(example, record.place);
      else if (ids.has(example.id)) summary.skip(`repeated ${set.records}`, record.place);
      else if (example.relevant.size >= settings.poolSize) {
        summary.skip(`${set.records} whose relevant candidates fill the pool`, record.place);
      } else {
        ids.add(example.id);
        const slot = usable++ < room ? kept.length : random.below(usable);
        if (slot < room) kept[slot] = example;
      }
    }
    if (count === 0) throw new InputError(`${file.path}: there are no ${set.records} in it. Fetch it again.`);
    summary.read.push(`${formatCount(count)} ${set.records} from ${file.path}`);
  }
  return kept;
}

/** The records of a JSON or Parquet file. */
export async function* recordsOf(
  { path, open }: SourceFile,
  { encoding }: PrepareSettings,
): AsyncGenerator<JsonRecord> {
  const parquet = await openParquet(path);
  if (parquet === undefined) return yield* readRecords(path, { encoding, open });
  for await (const records of parquet.records(parquet.columns)) yield* records;
}

function distinctCandidates(examples: readonly Example[]): Candidate[] {
  return [...new Map(examples.flatMap(({ candidates }) => candidates.map((one) => [one.id, one]))).values()];
}

/**
 * A shuffled pool with every relevant candidate. It is cut down, or filled up from each of `spares` in turn, but
 * never with what is `helpful` to another version of its question.
 */
function resizePool(
  example: Example,
  spares: readonly Candidate[][],
  helpful: readonly string[],
  size: number,
  random: Random,
): Candidate[] {
  const { candidates, relevant, history } = example;
  const others = random.sample(candidates.filter(({ id }) => !relevant.has(id)), size - relevant.size);
  const pool = [...candidates.filter(({ id }) => relevant.has(id)), ...others];
  // Another passage of a relevant article may answer the question too.
  const titles = new Set(
    candidates.filter(({ id, title }) => title && relevant.has(id)).map(({ title }) => title),
  );
  const taken = new Set([...history, ...helpful, ...pool.map(({ id }) => id)]);
  const offer = (candidate: Candidate): void => {
    if (pool.length === size || taken.has(candidate.id) || titles.has(candidate.title)) return;
    taken.add(candidate.id);
    pool.push(candidate);
  };
  for (const spare of spares) {
    for (let tries = 0; tries < 20 * size && pool.length < size; tries++) {
      offer(spare[random.below(spare.length)]);
    }
    if (pool.length < size) random.shuffled(spare).forEach(offer);
  }
  return random.shuffled(pool);
}
