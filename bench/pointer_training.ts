/** The evidence recipe through the cluster: how long it trains once its passages are encoded. */
import { readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { range, sum } from "../base/lists.ts";
import { Random } from "../base/random.ts";
import type { Report as RunReport } from "../ranking/report.ts";
import { measureFgrpo, type Report, temporaryFolder } from "./measure.ts";
import { inventText } from "./text.ts";

/** As many as in our HotpotQA runs, since the recipe sizes its stages to the data. */
const QUESTIONS = { train: 2704, validation: 200, test: 700 };
const POOL_SIZE = 20;
/** Questions repeat, so that encoding takes seconds. The work of a training step does not depend on that. */
const DISTINCT_QUESTIONS = 20;

export async function run(): Promise<Report> {
  using folder = temporaryFolder();
  const random = new Random("pointer");
  const questions = range(DISTINCT_QUESTIONS).map(() => ({
    query: inventText(16, random),
    candidates: range(POOL_SIZE).map((index) => ({
      id: `P${index + 1}`,
      title: inventText(3, random),
      text: inventText(90, random),
    })),
    relevant: ["P1", "P2"],
  }));
  for (const [split, count] of Object.entries(QUESTIONS)) {
    const lines = range(count).map((id) =>
      JSON.stringify({ id, ...questions[id % DISTINCT_QUESTIONS] }) + "\n"
    );
    await writeFile(join(folder.path, `${split}.jsonl`), lines);
  }
  // No stage may end early, so this is the longest that the recipe takes on so many questions.
  const keys = [`data.dir=${folder.path}`, "model.download=true", "validation.patience=1000"].flatMap((
    key,
  ) => ["--set", key]);
  const out = join(folder.path, "run");
  const { peakMB } = await measureFgrpo("cluster", "evidence", ...keys, "--out", out);
  const { seconds: { encode: _, test, ...stages }, steps }: RunReport = JSON.parse(
    await readFile(join(out, "report.json"), "utf8"),
  );
  return {
    trainingSeconds: sum(Object.values(stages)),
    stageSeconds: stages,
    testSeconds: test,
    steps,
    peakMB,
  };
}
