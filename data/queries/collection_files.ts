import { existsSync } from "node:fs";
import { dirname, join, relative, resolve } from "node:path";
import { InputError } from "../../base/errors.ts";
import { isData } from "../folders.ts";
import type { PrepareSettings } from "../settings.ts";
import { filesBeside, openSource, requireRereadable, type Source, type SourceFile } from "../sources.ts";
import { holdsAnswers } from "./answers.ts";
import { isRun } from "./judgements.ts";

/** A name that fits several parts, such as `queries.qrels`, is of the first. */
const PARTS = ["qrels", "run", "queries", "corpus"] as const;
type Part = (typeof PARTS)[number];

/** A test collection as BEIR and TREC publish it. `run` and `qrels` may be empty. */
export type CollectionFiles = Record<Part, readonly SourceFile[]>;

const NAMES: Record<Part, RegExp> = {
  qrels: /qrel/,
  run: /(^|[^a-z])runs?([^a-z]|$)|\.trec$/,
  queries: /(^|[^a-z])(queries|topics)([^a-z]|$)/,
  corpus: /(^|[^a-z])(corpus|collection|passages|docs|documents)([^a-z]|$)/,
};

/** Notes, programs and indices that lie beside the data. */
const NOT_DATA = /\.(md|py|sh|log|pdf|html|npy|pkl|bin|zip)$/;

/** The files of each part, by flag or else by name; nothing if `source` is no collection. */
export async function findCollection(
  source: Source,
  settings: PrepareSettings,
): Promise<CollectionFiles | undefined> {
  const isSingleRun = source.isSingleFile && await isRun(source.files[0]);
  const found = await byName(source.isSingleFile ? await beside(source, isSingleRun, settings) : source);
  if (source.isSingleFile) {
    found.run = [];
    const part = isSingleRun ? "run" : partOf(source.files[0].name);
    if (!isSingleRun && part !== "qrels" && PARTS.every((flag) => !settings[flag])) return undefined;
    const isQuestions = !part && !settings.queries &&
      (found.queries.length === 0 || await holdsAnswers(source.files[0], settings));
    if (isQuestions) found.qrels = [];
    const open = PARTS.find((other) => other !== "run" && !settings[other]) ?? "run";
    found[isQuestions ? "queries" : part ?? open] = source.files;
  } else if (settings.corpus && found.queries.length === 0) {
    found.queries = source.files.filter(({ name, path }) =>
      isData(name) && !partOf(name) && resolve(path) !== resolve(settings.corpus!) &&
      !found.qrels.concat(found.run).some((other) => other.path === path)
    );
  }
  for (const part of PARTS) {
    const path = settings[part];
    if (path === undefined) continue;
    found[part] = path === "none" ? [] : (await openSource(path)).files;
    if (path !== "none") await requireRereadable(path);
  }
  const isCollection = found.qrels.length + found.run.length > 0 || PARTS.some((flag) => settings[flag]) ||
    (found.corpus.length > 0 && found.queries.length > 0);
  if (!isCollection) return undefined;
  if (settings.unlabelled) found.qrels = [];
  const needsNoQrels = settings.unlabelled || await holdsAnswers(found.queries[0], settings);
  const missing = PARTS.filter((part) =>
    found[part].length === 0 && part !== "run" && !(part === "qrels" && needsNoQrels)
  );
  if (missing.length === 0) return found;
  throw new InputError(
    `${source.path}: a collection needs qrels, queries and a corpus, and no file is named like ` +
      `${missing.join(" or ")}. Add ${missing.map((part) => `--${part} FILE`).join(" ")}.` +
      (missing.includes("qrels")
        ? " Without qrels, name the column of the questions' answers with --answer, or add --unlabelled."
        : ""),
  );
}

/** A run or qrels alone is no use, so the other parts are looked for in its folder. */
async function beside(source: Source, isRun: boolean, settings: PrepareSettings): Promise<Source> {
  const isPart = isRun || partOf(source.files[0].name) === "qrels" || PARTS.some((flag) => settings[flag]);
  return isPart ? await filesBeside(source.path) : { ...source, files: [] };
}

async function byName({ path, files }: Source): Promise<CollectionFiles> {
  const all = new Map(files.map((file) => [file.path, file]));
  const onDisk = files.filter(({ open }) => !open);
  for (const folder of new Set(onDisk.map((file) => join(dirname(file.path), "qrels")))) {
    if (existsSync(folder)) { for (const file of (await openSource(folder)).files) all.set(file.path, file); }
  }
  const partIn = (file: SourceFile): Part | undefined =>
    /(^|[\\/])qrels$/i.test(dirname(relative(path, file.path))) ? "qrels" : partOf(file.name);
  const parts = Map.groupBy([...all.values()].filter(({ name }) => !NOT_DATA.test(name)), partIn);
  const [qrels, named, queries, corpus] = PARTS.map((part) => parts.get(part) ?? []);
  // Runs are often called after their retriever, and a table may be called after a run of anything.
  const run: SourceFile[] = [];
  for (const file of [...named, ...(qrels.length > 0 ? parts.get(undefined) ?? [] : [])]) {
    if ((qrels.length > 0 && named.includes(file)) || await isRun(file)) run.push(file);
  }
  return { qrels, run, queries, corpus };
}

function partOf(name: string): Part | undefined {
  return PARTS.find((part) => NAMES[part].test(name));
}
