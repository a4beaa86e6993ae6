import { mkdtemp, readFile, rm, stat } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { writeAtomically } from "../base/files.ts";
import { Random } from "../base/random.ts";
import { type Report, watchMemory } from "./measure.ts";

const ROWS = [1_000_000, 10_000_000];
const ROWS_A_USER = 20;
const ROWS_AN_ITEM = 100;

interface Measured extends Report {
  readonly rows: number;
  readonly seconds: number;
}

/** Runs `fgrpo prepare interactions` on generated logs of two sizes. Linear time gives a `timeRatio` of 10. */
export async function run(): Promise<Report> {
  const dir = await mkdtemp(join(tmpdir(), "fgrpo-bench-"));
  try {
    const logs: Measured[] = [];
    for (const rows of ROWS) logs.push(await measure(rows, dir));
    return { logs, rowRatio: logs[1].rows / logs[0].rows, timeRatio: logs[1].seconds / logs[0].seconds };
  } finally {
    await rm(dir, { recursive: true });
  }
}

async function measure(rows: number, dir: string): Promise<Measured> {
  const [log, out] = [join(dir, "log.csv"), join(dir, `out-${rows}`)];
  await writeAtomically(log, inventLog(rows));
  const inProject = (path: string): string => fileURLToPath(new URL(`../${path}`, import.meta.url));
  const fgrpo = ["run", "-A", "--config", inProject("deno.json"), inProject("cli/main.ts")];
  const start = performance.now();
  const child = new Deno.Command(Deno.execPath(), {
    args: [...fgrpo, "prepare", "interactions", log, "--out", out],
    stdout: "null",
  }).spawn();
  using memory = watchMemory(child.pid);
  if (!(await child.status).success) throw new Error(`prepare failed on ${rows} rows`);
  const seconds = (performance.now() - start) / 1000;
  const { examples } = JSON.parse(await readFile(join(out, "manifest.json"), "utf8"));
  return {
    rows,
    fileMB: (await stat(log)).size / 1e6,
    seconds,
    peakMB: memory.peakBytes / 1e6,
    trainExamples: examples.train,
  };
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
