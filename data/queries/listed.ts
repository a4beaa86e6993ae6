/** Sources that list passages beside their queries. */
import { InputError } from "../../base/errors.ts";
import { bySplitName } from "../divide.ts";
import { recordsOf } from "../importers/pooled.ts";
import { looksLikeJson } from "../records.ts";
import type { ImportContext, PrepareSettings } from "../settings.ts";
import { isData } from "../folders.ts";
import { headOf, lacking, type Source, type SourceFile } from "../sources.ts";
import { SPLITS } from "../splits.ts";
import { formatCount, Summary } from "../summary.ts";
import { hasSignature } from "../tables/parquet.ts";
import { openTable } from "../tables/table.ts";
import { checkLengths, type Form, FORMS } from "./forms.ts";
import { Labels } from "./labels.ts";
import { type Entry, Listing } from "./listing.ts";
import type { QuerySet } from "./query.ts";
import { columnsOf, readTable } from "./table.ts";

/** What Hugging Face's `datasets` and `prepare` save beside the data. */
const NOT_DATA = /^(dataset_(info|infos|dict)|state|manifest)\.json$/;

export async function readListed(source: Source, context: ImportContext): Promise<QuerySet> {
  const { settings, summary } = context;
  const all = source.files.filter(({ name }) =>
    source.isSingleFile || (isData(name) && !NOT_DATA.test(name))
  );
  if (all.length === 0) throw lacking(source, "files of queries and passages");
  const files = bySplitName(all);
  const listing = new Listing(settings.poolSize, summary);
  const labels = new Labels(settings);
  for (const split of SPLITS.toReversed()) {
    const add = (entry: Entry, place: string): void =>
      listing.add(settings.unlabelled ? withoutLabels(entry) : entry, split, place);
    for (const file of files[split]) {
      const form = await formOf(file, settings);
      if (form === undefined) {
        await readTable(file, add, labels, context);
        continue;
      }
      let count = 0;
      for await (const record of recordsOf(file, settings)) {
        for (const entry of form.parse(record, settings)) {
          if ("reason" in entry) {
            summary.skip(entry.reason, record.place);
            if (entry.passage) listing.keep(entry.passage, record.place);
          } else {
            checkLengths(entry, record.place);
            add(entry, record.place);
          }
        }
        count++;
      }
      summary.read.push(`${formatCount(count)} records from ${file.path} as ${form.name}`);
    }
  }
  labels.check(source.path, { listsNegatives: true });
  return listing.finish();
}

function withoutLabels(entry: Entry): Entry {
  const passages = entry.passages.map(({ grade: _, ...passage }) => passage);
  return { ...entry, passages, unanswerable: false };
}

/** Whether the first file is in a form that only `prepare queries` reads. A table without its columns is refused. */
export async function isListed({ files: [file] }: Source, settings: PrepareSettings): Promise<boolean> {
  if (file === undefined) return false;
  const form = await formOf(file, settings);
  if (form) return !form.hasOwnKind;
  await using _ = await openTable(file, columnsOf(settings), { settings, summary: new Summary() });
  return true;
}

/** The form of a file's records, or nothing if it is a table. Naming a column of passages makes it one. */
async function formOf(file: SourceFile, settings: PrepareSettings): Promise<Form | undefined> {
  if (settings.passage ?? settings.label ?? settings.title) return undefined;
  if (!await hasSignature(file.path, "PAR1") && !looksLikeJson(await headOf(file))) return undefined;
  for await (const { value, place } of recordsOf(file, settings)) {
    const keys = Object.keys(value as object).map((key) => key.trim().toLowerCase());
    if (keys.includes("candidates") && keys.includes("relevant")) {
      throw new InputError(
        `${place}: this is an example already. Put such files into a folder as train.jsonl, ` +
          "validation.jsonl and test.jsonl, and name it with --set data.dir=DIR.",
      );
    }
    return FORMS.find((form) => form.fits(keys, value as object));
  }
}
