import { existsSync } from "node:fs";
import { mkdir } from "node:fs/promises";
import { dirname, join } from "node:path";
import { InputError, messageOf } from "../base/errors.ts";
import { type Content, writeAtomically } from "../base/files.ts";
import { jsonLine } from "../base/text.ts";
import { bareCandidate } from "../data/candidates.ts";
import { type Split, SPLITS, type Splits } from "../data/splits.ts";
import { type Candidate, type Example, missedByPool } from "../ranking/example.ts";
import { plain } from "../ranking/names.ts";
import { qrels, trecId } from "./trec.ts";

type Dataset = Splits<Example[]>;
type Files = Record<string, Content>;

/** The files that each outside tool reads, by their paths in the output folder. */
const WRITERS = {
  "trec": (dataset) => perSplit(dataset, "qrels", qrels),
  "rank-llm": (dataset) => perSplit(dataset, "requests.jsonl", rankLlmRequests),
  "recbole": recboleFiles,
} satisfies Record<string, (dataset: Dataset) => Files>;

export type PoolFormat = keyof typeof WRITERS;
export const POOL_FORMATS = Object.keys(WRITERS) as PoolFormat[];

/** RecBole's default `MAX_ITEM_LIST_LENGTH`. */
const RECBOLE_HISTORY = 50;

/** Writes the data set for outside rankers, by default in each format that suits its task, and lists the files. */
export async function exportPools(
  dataset: Dataset,
  out: string,
  formats?: readonly PoolFormat[],
): Promise<string[]> {
  const suited = POOL_FORMATS.filter((format) =>
    format !== "recbole" || dataset.test[0].task === "recommendation"
  );
  if (formats?.some((format) => !suited.includes(format))) {
    throw new InputError(
      "RecBole ranks from histories, and these examples have queries. Use rank-llm or trec.",
    );
  }
  const files = (formats ?? suited).flatMap((format) => Object.entries(WRITERS[format](dataset)))
    .map(([name, content]) => ({ path: join(out, name), content }));
  const taken = files.find(({ path }) => existsSync(path));
  if (taken) throw new InputError(`${taken.path} exists already. Remove it, or choose another --out.`);
  for (const { path, content } of files) {
    await mkdir(dirname(path), { recursive: true }).catch((error: unknown) => {
      throw new InputError(`--out: cannot make the folder ${dirname(path)}: ${messageOf(error)}`);
    });
    await writeAtomically(path, content);
  }
  return files.map(({ path }) => path);
}

function perSplit(dataset: Dataset, suffix: string, lines: (examples: Example[]) => Content): Files {
  return Object.fromEntries(SPLITS.map((split) => [`${split}.${suffix}`, lines(dataset[split])]));
}

/** `rank_llm` wants each candidate's score from a first stage. A pool has none, so scores just follow its order. */
function* rankLlmRequests(examples: readonly Example[]): Generator<string> {
  for (const { id, query, history, candidates } of examples) {
    yield JSON.stringify({
      query: { qid: trecId(id), text: query || history.join(", ") },
      candidates: candidates.map(({ id, title, text }, position) => ({
        docid: trecId(id),
        score: candidates.length - position,
        doc: text ? { title, text } : { text: title || id },
      })),
    }) + "\n";
  }
}

/** RecBole's atomic files for a data set that is already split. UniSRec needs items numbered from 0. */
function recboleFiles(dataset: Dataset): Files {
  const examples = SPLITS.flatMap((split) => dataset[split]);
  const items = new Map<string, Candidate>([
    ...examples.flatMap((example) => [...example.history, ...missedByPool(example)])
      .map((id) => [id, bareCandidate(id)] as const),
    ...examples.flatMap(({ candidates }) => candidates.map((item) => [item.id, item] as const)),
  ]);
  const tokens = new Map([...items.keys()].map((id, token) => [id, String(token)]));
  const historyOf = (history: readonly string[]): unknown[] =>
    history.slice(-RECBOLE_HISTORY).map((id) => tokens.get(id));
  const interactions = (split: Split): string =>
    tabbed(
      ["user_id:token", "item_id_list:token_seq", "item_id:token"],
      dataset[split].flatMap((example, row) =>
        targetsOf(example, split)
          .map(({ history, item }) => [`${split}-${row}`, historyOf(history).join(" "), tokens.get(item)])
      ),
    );
  // RecBole reads these with pandas, to which a double quote opens a field that runs over line ends.
  const describe = ({ id, title, text }: Candidate): string =>
    plain(`${title || id} ${text}`).replaceAll('"', "'");
  return {
    "recbole/recbole.train.inter": interactions("train"),
    "recbole/recbole.valid.inter": interactions("validation"),
    "recbole/recbole.test.inter": interactions("test"),
    "recbole/recbole.item": tabbed(
      ["item_id:token", "text:token_seq"],
      [...items.values()].map((item, token) => [token, describe(item)]),
    ),
    "recbole/test.pools.jsonl": dataset.test.map((example) => {
      const candidates = example.candidates.map(({ id }) => ({ id, token: tokens.get(id) }));
      return jsonLine({ id: example.id, history: historyOf(example.history), candidates }) + "\n";
    }).join(""),
  };
}

/** RecBole learns one target a row. Our own baselines learn from every place of a training history, so it gets those too. */
function targetsOf(
  { history, relevant }: Example,
  split: Split,
): { history: readonly string[]; item: string }[] {
  const recent = history.slice(-RECBOLE_HISTORY);
  const within = split === "train" ? recent.map((item, at) => ({ history: recent.slice(0, at), item })) : [];
  return [...within, ...[...relevant.keys()].map((item) => ({ history, item }))].filter(({ history }) =>
    history.length > 0
  );
}

function tabbed(header: readonly string[], rows: readonly unknown[][]): string {
  return [header, ...rows].map((row) => row.join("\t") + "\n").join("");
}
