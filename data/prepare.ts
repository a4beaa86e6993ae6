import { basename, dirname, join, resolve } from "node:path";
import { InputError } from "../base/errors.ts";
import { writeJson } from "../base/files.ts";
import { stamp } from "../base/formats.ts";
import { didYouMean } from "../base/suggest.ts";
import { printable, quote } from "../base/text.ts";
import { locate } from "./download.ts";
import { importLastfm } from "./importers/lastfm.ts";
import { type Importer, importInteractions, publishedLogImporter } from "./importers/logs.ts";
import { holdsImpressions, importMind } from "./importers/mind.ts";
import { MOVIELENS } from "./importers/movielens.ts";
import { pooledImporter } from "./importers/pooled.ts";
import { holdsQueries, importQueries } from "./importers/queries.ts";
import { HOTPOTQA, MUSIQUE } from "./importers/questions.ts";
import { MANIFEST_FILE, MANIFEST_FORMAT } from "./manifest.ts";
import { requireEmptyFolder, writeFolder } from "./output.ts";
import { type Credit, CREDITS } from "./published.ts";
import { type Kind, KINDS, parseSettings, type PrepareOptions, type PrepareSettings } from "./settings.ts";
import { openSource } from "./sources.ts";
import { SPLITS, type Splits } from "./splits.ts";
import { formatCount, formatSummary, type ImportReport, Summary } from "./summary.ts";
import { writeSplits, writeWholeLog } from "./write.ts";

/** What `prepare` read, skipped and wrote. */
export interface Prepared extends ImportReport {
  readonly dir: string;
  readonly wrote: Splits<number>;
  /** Whether the examples have `relevant`. If not, training needs a reader or a reward module. */
  readonly labelled: boolean;
}

const IMPORTERS: Record<Kind, Importer> = {
  interactions: importInteractions,
  movielens: publishedLogImporter(MOVIELENS),
  lastfm: importLastfm,
  mind: importMind,
  hotpotqa: pooledImporter(HOTPOTQA),
  musique: pooledImporter(MUSIQUE),
  queries: importQueries,
};

/** Turns `source` into a new folder of examples. The terms and progress of a download go to `report`. */
export async function prepare(
  kindName: string,
  source: string,
  dir: string,
  options: PrepareOptions = {},
  report: (message: string) => void = console.error,
): Promise<Prepared> {
  const kind = KINDS.find((known) => known === kindName.toLowerCase());
  if (kind === undefined) {
    throw new InputError(
      `The kind is one of ${KINDS.join(", ")}, not ${quote(kindName)}.${didYouMean(kindName, KINDS)}`,
    );
  }
  const settings = parseSettings(kind, options);
  await requireEmptyFolder(dir);
  const summary = new Summary();
  const opened = await openSource(await locate(kind, source, settings, report));
  const imported = await IMPORTERS[kind](opened, { settings, summary, given: options }).catch(
    async (error) => {
      if (!(error instanceof InputError)) throw error;
      if (kind !== "mind" && await holdsImpressions(opened)) {
        throw new InputError(
          `${error.message} It looks like MIND's impressions, which \`prepare mind\` reads.`,
        );
      }
      if (kind === "queries" || !await holdsQueries(opened, settings)) throw error;
      throw new InputError(
        `${error.message} It looks like queries and passages, which \`prepare queries\` reads.`,
      );
    },
  );
  const taken = FILE_FLAGS.flatMap((flag) => settings[flag] ?? []).map((path) => resolve(path));
  for (const path of opened.leftOut ?? []) {
    const isRead = taken.includes(resolve(path)) || summary.read.some((line) => line.includes(dirname(path)));
    if (!isRead) {
      summary.guess("tables in subfolders that are left out, since they are no numbered parts", path);
    }
  }
  const credit = summary.credited ? CREDITS[kind] : undefined;
  const wrote = await writeFolder(dir, async (staging) => {
    const examples = await writeSplits(staging, imported, kind === "mind" ? 0 : settings.poolSize, summary);
    await writeWholeLog(staging, imported, summary);
    await writeJson(join(staging, MANIFEST_FILE), {
      format: MANIFEST_FORMAT,
      ...stamp("data"),
      ...originOf(kind, source, credit, imported.settings ?? settings),
      examples,
      ...(summary.ranked && { ranked: true }),
    });
    return examples;
  });
  if (credit) summary.note(`${credit.credit}. ${credit.terms}`);
  const { read, skipped, notes, labelled } = summary;
  return { dir, read, skipped, notes, wrote, labelled };
}

export function formatPrepared({ dir, wrote, ...report }: Prepared): string {
  const counts = SPLITS.map((split) => `${formatCount(wrote[split])} ${split}`).join(", ");
  return `${formatSummary(report)}\n${printable(`wrote    ${counts} examples to ${dir}`)}`;
}

const FILE_FLAGS = ["items", "corpus", "queries", "qrels", "run"] as const;

/** It holds no path, address or time: the same source and flags give the same folder anywhere. */
function originOf(kind: Kind, source: string, credit: Credit | undefined, settings: PrepareSettings): object {
  const names = FILE_FLAGS.map((flag) => [flag, settings[flag] && basename(settings[flag])]);
  return {
    kind,
    source: basename(resolve(source)),
    ...credit,
    settings: { ...settings, mirror: undefined, ...Object.fromEntries(names) },
  };
}
