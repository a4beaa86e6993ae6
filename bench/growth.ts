/** How a step through the cluster grows when one thing is ten times as large. */
import { range } from "../base/lists.ts";
import { openPretrained } from "../policy/language/base_model.ts";
import { type ClusterRun, rlConfig, runCluster, writeEndlessModel } from "./cluster_run.ts";
import { median, type Report, summarize, temporaryFolder } from "./measure.ts";
import { listener, ofLength, question } from "./workloads.ts";

async function tenfold(
  unit: string,
  small: number,
  run: (size: number) => Promise<ClusterRun>,
): Promise<Report> {
  const runs = [await run(small), await run(10 * small)];
  const seconds = runs.map(({ steps }) => steps.map((step) => step.step_seconds));
  return {
    stepRatio: median(seconds[1]) / median(seconds[0]),
    memoryRatio: runs[1].peakMB / runs[0].peakMB,
    runs: runs.map((each, index) => ({
      [unit]: small * 10 ** index,
      stepSeconds: summarize(seconds[index]),
      runSeconds: each.seconds,
      peakMB: each.peakMB,
    })),
  };
}

async function languageModelRun(promptTokens: number): Promise<ClusterRun> {
  using folder = temporaryFolder();
  await writeEndlessModel(folder.path);
  const config = rlConfig({
    model: { path: folder.path },
    lora: { rank: 16 },
    rollout: { actors: 1, max_tokens: 30 },
    train: { steps: 3, prompts_per_step: 1 },
  });
  const model = await openPretrained(folder.path);
  return await runCluster(config, ofLength(question(5), 3, promptTokens, model.codec(config)));
}

function itemModelRun(pool: number, examples: number): Promise<ClusterRun> {
  const invent = listener(pool);
  return runCluster(rlConfig({ train: { steps: 40 } }), range(examples).map((id) => invent(id, 10)));
}

export async function run(): Promise<Report> {
  return {
    prompt: await tenfold("promptTokens", 250, languageModelRun),
    pool: await tenfold("pool", 20, (pool) => itemModelRun(pool, 1000)),
    data: await tenfold("examples", 10_000, (examples) => itemModelRun(20, examples)),
  };
}
