import { InputError } from "../base/errors.ts";
import { writeAtomically } from "../base/files.ts";
import { didYouMean } from "../base/suggest.ts";
import { jsonLine, quote, streamText, type TextOptions } from "../base/text.ts";
import { parseId } from "../data/candidates.ts";
import { describe, fieldsOf, isObject, looksLikeJson, readRecords } from "../data/records.ts";
import type { Example } from "../ranking/example.ts";
import type { Prediction } from "../ranking/metrics.ts";
import { readEntries } from "../ranking/names.ts";
import { idsByName, readTrecRun } from "./trec.ts";

/** How much of a file tells its form. */
const HEAD_LENGTH = 4096;

/** TREC's and `rank_llm`'s files have percent-encoded ids. */
type FilePrediction = Prediction & { readonly isEncoded?: boolean };

export interface PredictionOptions extends TextOptions {
  /** Count an example that the file leaves out as an empty ranking. By default that is an error. */
  readonly allowMissing?: boolean;
  /** Gets a warning for each kind of prediction that is ignored. */
  readonly warn?: (message: string) => void;
}

/** A prediction for each of `examples`, in their order, from our own format, `rank_llm`'s results or a TREC run. */
export async function readPredictions(
  path: string,
  examples: readonly Example[],
  { allowMissing = false, warn = () => {}, ...text }: PredictionOptions = {},
): Promise<Prediction[]> {
  const given = await holdsJson(path, text)
    ? await readJson(path, text)
    : await readRun(path, { ...text, warn });
  const isEncoded = given.values().some(({ isEncoded }) => isEncoded);
  const exampleIds = idsByName(examples.map(({ id }) => id), isEncoded);
  const byId = new Map([...given].map(([name, prediction]) => [exampleIds.get(name), prediction]));
  const found = examples.map(({ id }) => byId.get(id));
  const missing = examples.filter((_, index) => !found[index]);
  if (missing.length === examples.length || (missing.length > 0 && !allowMissing)) {
    throw new InputError(
      `${path}: ${missing.length} of ${examples.length} examples have no prediction, such as ` +
        `${quote(missing[0].id)}. ` +
        (missing.length === examples.length
          ? "Is this the file for these examples?"
          : "Add them, or count them as misses with --allow-missing."),
    );
  }
  const unused = given.size - (examples.length - missing.length);
  if (unused > 0) warn(`${path}: ${unused} predictions are for ids that no example has, and are left out.`);
  const predictions = examples.map((example, index) => inPoolTerms(found[index] ?? { ranking: [] }, example));
  const unknown = predictions.flatMap(({ ranking }, index) => outsidePool(ranking, examples[index]));
  if (unknown.length > 0) {
    const first = quote(unknown[0]);
    warn(`${path}: ${unknown.length} ranked names are not in their pool and earn nothing, such as ${first}.`);
  }
  return predictions;
}

/** Writes what {@link readPredictions} reads. */
export function writePredictions(
  path: string,
  examples: readonly Example[],
  predictions: readonly Prediction[],
): Promise<void> {
  const lines = examples.map(({ id }, i) => jsonLine({ id, ...predictions[i] }) + "\n");
  return writeAtomically(path, lines.join(""));
}

async function holdsJson(path: string, options: TextOptions): Promise<boolean> {
  let head = "";
  for await (const chunk of streamText(path, options)) if ((head += chunk).length > HEAD_LENGTH) break;
  return looksLikeJson(head);
}

async function readRun(...args: Parameters<typeof readTrecRun>): Promise<Map<string, FilePrediction>> {
  return new Map([...await readTrecRun(...args)].map(([id, ranking]) => [id, { ranking, isEncoded: true }]));
}

async function readJson(path: string, options: TextOptions): Promise<Map<string, FilePrediction>> {
  const predictions = new Map<string, FilePrediction>();
  for await (const { value, place } of readRecords(path, options)) {
    const [id, prediction] = parsePrediction(fieldsOf(value, place), place);
    if (predictions.has(id)) {
      throw new InputError(`${place}: ${quote(id)} has a prediction already. Keep one.`);
    }
    predictions.set(id, prediction);
  }
  return predictions;
}

function parsePrediction(fields: ReadonlyMap<string, unknown>, place: string): [id: string, FilePrediction] {
  const names = (key: string): string[] => {
    const list = fields.get(key);
    if (!Array.isArray(list)) {
      const near = list === undefined && [...fields.keys()].find((name) => didYouMean(name, [key]));
      const hint = near ? ` Is ${quote(near)} meant to be it?` : "";
      throw new InputError(`${place}: "${key}" must be a list of ids, but is ${describe(list)}.${hint}`);
    }
    return list.map((entry, index) =>
      parseId(isObject(entry) ? entry.docid ?? entry.id : entry, `${place}: "${key}" entry ${index + 1}`)
    );
  };
  const query = fields.get("query");
  if (isObject(query)) {
    return [parseId(query.qid, `${place}: "qid"`), { ranking: names("candidates"), isEncoded: true }];
  }
  const wellFormed = fields.get("wellformed");
  return [parseId(fields.get("id"), `${place}: "id"`), {
    ranking: names("ranking"),
    ...(fields.has("slate") && { slate: names("slate") }),
    ...(fields.has("completed") && { completed: names("completed") }),
    ...(typeof wellFormed === "boolean" && { wellFormed }),
  }];
}

/** Turns each name into the pool's id, if it is that id, its TREC form, or a spelling that a completion may use. */
function inPoolTerms({ isEncoded = false, ...prediction }: FilePrediction, example: Example): Prediction {
  const known = idsByName(example.candidates.map(({ id }) => id), isEncoded);
  const resolve = (name: string): string => {
    if (known.has(name)) return known.get(name) ?? name;
    const entries = readEntries(name, example);
    return entries.length === 1 && entries[0].inPool ? entries[0].name : name;
  };
  const { ranking, slate } = prediction;
  return { ...prediction, ranking: ranking.map(resolve), ...(slate && { slate: slate.map(resolve) }) };
}

function outsidePool(names: readonly string[], { candidates }: Example): string[] {
  const pool = new Set(candidates.map(({ id }) => id));
  return candidates.length === 0 ? [] : names.filter((name) => !pool.has(name));
}
