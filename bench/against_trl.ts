/** Whole RL steps of SmolLM2-135M under LoRA: through our cluster, then through TRL's GRPOTrainer. */
import { writeFile } from "node:fs/promises";
import { availableParallelism } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { mean } from "../base/lists.ts";
import { deviceEnvironment } from "../compute/placement.ts";
import type { Config } from "../configs/config.ts";
import { parseExample } from "../data/examples.ts";
import type { Architecture } from "../policy/transformer/architecture.ts";
import { writePrompt } from "../ranking/prompts.ts";
import { pythonWithTorch } from "../scripts/python.ts";
import { type ClusterRun, type RlStep, runCluster } from "./cluster_run.ts";
import { necessaryFlops, productGflops } from "./limit.ts";
import { measureProcess, median, type Report, summarize, temporaryFolder } from "./measure.ts";
import { setUpSteps, type WorkloadName } from "./rl_step.ts";

interface TrlRun {
  readonly versions: string;
  readonly steps: readonly { sample: number; learn: number; generatedTokens: number }[];
  readonly productGflops: number;
  readonly peakMB: number;
}

/** Whether TRL is faster with `torch.compile`. */
const COMPILED: Readonly<Record<WorkloadName, boolean>> = { recommendation: true, evidence: false };

export const recommendation = { run: (): Promise<Report> => compare("recommendation") };
export const evidence = { run: (): Promise<Report> => compare("evidence") };

async function compare(name: WorkloadName): Promise<Report> {
  using folder = temporaryFolder();
  const { config, architecture, records } = await setUpSteps(name, folder.path);
  const [steps, completionTokens] = [config.train.steps, config.rollout.max_tokens];

  const ours = await runCluster(config, records);
  const { best: rate } = await productGflops();
  const trl = await runTrl(config, records, folder.path, COMPILED[name]);
  const generated = [
    ...ours.steps.map((step) => step.completion_tokens),
    ...trl.steps.map((step) => step.generatedTokens),
  ];
  if (generated.some((count) => count !== config.rollout.group_size * completionTokens)) {
    throw new Error(`The steps did not all generate equally many tokens: ${generated.join(", ")}.`);
  }
  const trlSeconds = trl.steps.map(({ sample, learn }) => sample + learn);
  return {
    speedup: median(trlSeconds) / median(ours.steps.map((step) => step.step_seconds)),
    memoryRatio: ours.peakMB / trl.peakMB,
    work: { promptTokens: meanPrompt(ours), completionTokens, steps },
    fgrpo: stagesOf(ours),
    trl: {
      versions: trl.versions,
      stepSeconds: summarize(trlSeconds),
      sampleSeconds: summarize(trl.steps.map(({ sample }) => sample)),
      learnSeconds: summarize(trl.steps.map(({ learn }) => learn)),
      peakMB: trl.peakMB,
    },
    limit: limitOf(ours, config, architecture, Math.max(rate, trl.productGflops)),
  };
}

async function runTrl(config: Config, records: object[], model: string, compile: boolean): Promise<TrlRun> {
  const { rollout, lora, train } = config;
  const job = join(model, "job.json");
  await writeFile(
    job,
    JSON.stringify({
      model,
      compile,
      prompts: records.map((record) => writePrompt(parseExample(record, "invented"), config)),
      steps: train.steps,
      groupSize: rollout.group_size,
      completionTokens: rollout.max_tokens,
      temperature: rollout.temperature,
      topP: rollout.top_p,
      loraRank: lora.rank,
      loraAlpha: lora.alpha,
      threads: availableParallelism(),
    }),
  );
  const python = await pythonWithTorch();
  const script = fileURLToPath(new URL("./trl_step.py", import.meta.url));
  // TRL gets the huge pages that our own processes get.
  const env = { ...python.env, ...deviceEnvironment({ backend: "cpu", device: "cpu" }, Deno.env.toObject()) };
  const { stdout, peakMB } = await measureProcess(python.executable, [script, job], env);
  return { ...JSON.parse(stdout), peakMB };
}

function meanPrompt({ steps }: ClusterRun): number {
  return mean(steps.map((step) => step.prompt_tokens));
}

function stagesOf({ steps, peakMB }: ClusterRun): Report {
  const spread = (of: (step: RlStep) => number): Report => ({ ...summarize(steps.map(of)) });
  return {
    stepSeconds: spread((step) => step.step_seconds),
    sampleSeconds: spread((step) => step.sample_seconds),
    scoreSeconds: spread((step) => step.score_seconds),
    learnSeconds: spread((step) => step.learn_seconds),
    syncSeconds: spread((step) => step.sync_seconds),
    // All that is neither sampling nor learning: scoring, messages, weight sync and waiting.
    coordinationShare: spread((step) => 1 - (step.sample_seconds + step.learn_seconds) / step.step_seconds),
    peakMB,
  };
}

function limitOf(
  run: ClusterRun,
  { lora, rollout }: Config,
  architecture: Architecture,
  gflops: number,
): Report {
  const { sample, learn } = necessaryFlops(architecture, lora.rank, {
    promptTokens: meanPrompt(run),
    completions: rollout.group_size,
    completionTokens: rollout.max_tokens,
  });
  const [stepSeconds, learnSeconds] = [sample + learn, learn].map((flops) => flops / 1e9 / gflops);
  return {
    productGflops: gflops,
    stepSeconds,
    learnSeconds,
    stepShare: stepSeconds / median(run.steps.map((step) => step.step_seconds)),
    learnerShare: learnSeconds / median(run.steps.map((step) => step.learn_seconds)),
  };
}
