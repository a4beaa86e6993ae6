import { mkdir, readFile, stat } from "node:fs/promises";
import { join } from "node:path";
import { writeAtomically } from "../base/files.ts";
import { chunks, range } from "../base/lists.ts";
import { Random } from "../base/random.ts";
import { measureFgrpo, type Report, temporaryFolder } from "./measure.ts";

const ROWS = 1_000_000;
const ROWS_A_USER = 20;
const ROWS_AN_ITEM = 100;

const QUERIES = 5000;
const PASSAGES_A_QUERY = 2;
const WORDS_A_PASSAGE = 60;
const WORDS_A_QUERY = 8;
const VOCABULARY = 50_000;

/** `fgrpo prepare interactions` on generated logs. */
export function run(): Promise<Report> {
  return tenfold("rows", ROWS, async (rows, dir) => {
    const log = join(dir, "log.csv");
    await writeAtomically(log, inventLog(rows));
    return { args: ["interactions", log], file: log };
  });
}

/** `fgrpo prepare queries` on generated collections, whose pools BM25 has to find. */
export const queries = {
  run: (): Promise<Report> =>
    tenfold("queries", QUERIES, async (count, dir) => {
      await writeCollection(count, dir);
      return { args: ["queries", dir, "--all"], file: join(dir, "corpus.tsv") };
    }),
};

/** Imports a source of `small` units and one of ten times as many. Linear time gives a `timeRatio` of 10. */
async function tenfold(
  unit: string,
  small: number,
  write: (size: number, dir: string) => Promise<{ args: string[]; file: string }>,
): Promise<Report> {
  const runs = [];
  for (const size of [small, 10 * small]) {
    using folder = temporaryFolder();
    const [source, out] = [join(folder.path, "source"), join(folder.path, "out")];
    await mkdir(source);
    const { args, file } = await write(size, source);
    const { seconds, peakMB } = await measureFgrpo("prepare", ...args, "--out", out);
    const { examples } = JSON.parse(await readFile(join(out, "manifest.json"), "utf8"));
    const fileMB = (await stat(file)).size / 1e6;
    runs.push({ [unit]: size, fileMB, seconds, peakMB, trainExamples: examples.train });
  }
  return { runs, timeRatio: runs[1].seconds / runs[0].seconds };
}

/** Words follow Zipf's law, and a query is some words of its passage, the common ones included. */
async function writeCollection(queries: number, dir: string): Promise<void> {
  const random = new Random("bench", "collection");
  const word = (): string => `w${Math.floor(VOCABULARY ** random.next()).toString(36)}`;
  const passages = range(PASSAGES_A_QUERY * queries).map(() => range(WORDS_A_PASSAGE).map(word).join(" "));
  const write = (name: string, rows: string[]): Promise<void> =>
    writeAtomically(join(dir, name), chunks(rows, 1000).map((some) => some.join("\n") + "\n"));
  const ask = (at: number): string => random.sample(passages[at].split(" "), WORDS_A_QUERY).join(" ");
  await write("corpus.tsv", passages.map((text, at) => `d${at}\t${text}`));
  await write("queries.tsv", range(queries).map((at) => `q${at}\t${ask(at)}`));
  await write("qrels.txt", range(queries).map((at) => `q${at} 0 d${at} 1`));
}

/** The costly kind of log: rows in no order, long ids, dates as text, and more users and items as it grows. */
function* inventLog(rows: number): Generator<string> {
  const random = new Random("bench", "prepare");
  let text = "user_id,item_id,rating,timestamp\n";
  for (let row = 1; row <= rows; row++) {
    const user = String(random.below(rows / ROWS_A_USER)).padStart(12, "0");
    const item = String(Math.floor(random.next() ** 2 * rows / ROWS_AN_ITEM)).padStart(10, "0");
    const time = new Date((1.6e9 + random.below(1e8)) * 1000).toISOString();
    text += `customer-${user},sku-${item},${1 + random.below(5)},${time}\n`;
    if (row % 10_000 > 0) continue;
    yield text;
    text = "";
  }
  yield text;
}
