/** Trains with FLAN-T5 as the reader and the labels hidden, and then measures by those labels. It takes about an hour. */
import { Command } from "commander";
import { existsSync } from "node:fs";
import { mkdir, readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { alignColumns } from "../base/align.ts";
import { cachePath } from "../base/files.ts";
import { mean, range } from "../base/lists.ts";
import { loadConfig } from "../coordinator/config.ts";
import { exampleToJson, readExamples } from "../data/examples.ts";
import { SPLITS } from "../data/splits.ts";
import type { Estimate } from "../experiments/bootstrap.ts";
import { type MethodResult, tabulate } from "../experiments/results.ts";
import type { Example } from "../ranking/example.ts";
import { evaluate, type Prediction } from "../ranking/metrics.ts";
import type { Report } from "../ranking/report.ts";
import { Rewards } from "../rewards/rewards.ts";
import { linesOf } from "../runtime/lines.ts";
import { pythonWith } from "../scripts/python.ts";
import { measureFgrpo } from "./measure.ts";

const READER = "google/flan-t5-small";
const CUTS = [1, 2, 3];

interface Options {
  readonly out: string;
  readonly seeds: string;
  readonly algorithms: string;
  readonly replies?: boolean;
}

async function run(data: string, { out, replies, ...lists }: Options): Promise<void> {
  const [seeds, algorithms] = [lists.seeds.split(","), lists.algorithms.split(",")];
  const hidden = join(out, "data");
  const test = await hideLabels(data, hidden);
  await using reader = await startReader();
  const settings = [
    `data.dir=${hidden}`,
    "model.download=true",
    `reward.reader_url=${reader.address}${replies ? "/replies" : ""}/v1`,
    `reward.reader_model=${READER}`,
  ];
  const runOf = (algorithm: string, seed: string): string => join(out, `${algorithm}-seed${seed}`);
  for (const algorithm of algorithms) {
    for (const seed of seeds) {
      const dir = runOf(algorithm, seed);
      const flags = [...settings, `seed=${seed}`, `train.algorithm=${algorithm}`].flatMap((
        key,
      ) => ["--set", key]);
      if (!existsSync(join(dir, "report.json"))) {
        await measureFgrpo("cluster", ...flags, "--out", dir, "--resume");
      }
      const { reward_calls, chosen }: Report = JSON.parse(await readFile(join(dir, "report.json"), "utf8"));
      console.log(
        `${algorithm}, seed ${seed}: ${reward_calls} reader calls; validation chose step ${chosen.rl}`,
      );
    }
  }

  await using rewards = await Rewards.open(await loadConfig(undefined, settings));
  const row = async (method: string, trials: readonly Prediction[][]): Promise<MethodResult> => ({
    method,
    trials: await Promise.all(trials.map(async (one) => ({ predictions: await rewards.reward(test, one) }))),
  });
  const stored = (name: string, algorithm = algorithms[0]): Promise<Prediction[][]> =>
    Promise.all(
      seeds.map((seed) => readPredictions(join(runOf(algorithm, seed), "predictions", `${name}.jsonl`))),
    );
  const [encoder, warmStart] = [await stored("cross-encoder"), await stored("warm-start")];
  // The test itself chooses the baselines' cuts, which can only favour them.
  const slateF1 = (size: number): number =>
    mean(cut(warmStart, size).map((one) => evaluate(test, one).slate_f1));
  const best = CUTS.reduce((best, size) => slateF1(size) > slateF1(best) ? size : best);
  const rows = [
    ...await Promise.all(CUTS.map((size) => row(`cross-encoder, top ${size}`, cut(encoder, size)))),
    await row("warm-start", warmStart),
    await row(`warm-start, top ${best}`, cut(warmStart, best)),
    ...await Promise.all(algorithms.map(async (name) => row(name, await stored(name, name)))),
  ];
  printTable(rows, test, algorithms[0]);
}

/** The test keeps its labels, which a run reads only to report. Gives the test's examples. */
async function hideLabels(from: string, to: string): Promise<Example[]> {
  await mkdir(to, { recursive: true });
  for (const split of SPLITS) {
    const lines = (await readExamples(join(from, `${split}.jsonl`))).map((example) =>
      JSON.stringify(exampleToJson(split === "test" ? example : { ...example, relevant: new Map() })) + "\n"
    );
    await writeFile(join(to, `${split}.jsonl`), lines);
  }
  return await readExamples(join(to, "test.jsonl"));
}

async function startReader(): Promise<AsyncDisposable & { address: string }> {
  const python = await pythonWith(new URL("../scripts/requirements/reader.txt", import.meta.url));
  const child = new Deno.Command(python.executable, {
    args: [fileURLToPath(new URL("./reader_server.py", import.meta.url)), READER, cachePath("reader")],
    env: { ...python.env, HF_HUB_OFFLINE: "0" },
    stdin: "piped",
    stdout: "piped",
  }).spawn();
  const { value, done } = await linesOf(child.stdout).next();
  if (done) throw new Error("The reader did not start.");
  return { address: value, [Symbol.asyncDispose]: async () => await child[Symbol.asyncDispose]() };
}

async function readPredictions(path: string): Promise<Prediction[]> {
  return (await readFile(path, "utf8")).trim().split("\n").map((line) => JSON.parse(line));
}

function cut(trials: readonly Prediction[][], size: number): Prediction[][] {
  return trials.map((predictions) =>
    predictions.map(({ completed = [] }) => ({
      slate: completed.slice(0, size),
      ranking: completed.slice(0, size),
    }))
  );
}

function printTable(methods: readonly MethodResult[], test: readonly Example[], ours: string): void {
  const percent = (value: number): string => (100 * value).toFixed(1);
  const lead = ({ mean, low, high }: Estimate): string =>
    `${percent(-mean)} [${percent(-high)}, ${percent(-low)}]`;
  const lines = tabulate(methods, test, ours, range(test.length)).map(({ method, metrics }) => [
    method,
    metrics.passages.mean.toFixed(2),
    metrics.words.mean.toFixed(0),
    ...[metrics.slate_f1, metrics.reader_f1].flatMap(({ mean, seeds, difference }) => [
      `${percent(mean)} (${seeds.map(percent).join(" ")})`,
      lead(difference!),
    ]),
  ]);
  const header = [
    "",
    "Passages",
    "Words",
    "Slate F1 (seeds)",
    `${ours}'s lead`,
    "Reader F1 (seeds)",
    `${ours}'s lead`,
  ];
  console.log(alignColumns([header, ...lines], 1));
}

await new Command("deno run -A bench/reader.ts")
  .argument("<data>", "prepared questions with answers and labels")
  .requiredOption("--out <dir>", "a folder for the runs; those that it holds already are resumed")
  .option("--seeds <list>", "", "1,2,3")
  .option("--algorithms <list>", "", "f-grpo,grpo")
  .option("--replies", "the reader's server gives no log-probabilities")
  .action(run)
  .parseAsync(Deno.args, { from: "user" });
