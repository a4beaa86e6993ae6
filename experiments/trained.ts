import { join } from "node:path";
import { readText } from "../base/text.ts";
import type { Backend } from "../compute/backend.ts";
import { openBackend } from "../compute/open.ts";
import type { Config } from "../configs/config.ts";
import type { Format } from "../configs/schema/prompt.ts";
import type { RunPaths } from "../coordinator/storage/run_folder.ts";
import { describePolicy, openPolicy } from "../policy/kinds.ts";
import { loadPolicy, readModelFolder } from "../policy/model_folder.ts";
import type { Policy } from "../policy/policy.ts";
import type { Prediction } from "../ranking/metrics.ts";
import type { Report } from "../ranking/report.ts";
import { predict, rankSlates } from "./model.ts";
import { readPredictions } from "./predictions.ts";
import type { TrialResult } from "./results.ts";
import { cached, firstRun, pretrainRun, rlRun, warmStartRun } from "./runs.ts";
import type { Trial } from "./trial.ts";

/** The model for one step of a pipeline: the base model, or one that was fine-tuned for that step alone. */
export type Variant = "base" | "tuned";

/** A method that generates no completion: the pretrained scorer or pointwise head, or the encoder by itself. */
export async function extractor(trial: Trial, row: string): Promise<TrialResult> {
  return { predictions: await predictionsOf(await firstRun(trial), row, trial) };
}

/** The base model under the config's own prompt, as a run reports it. One that reads no prompt is asked only to rank. */
export function zeroShot(trial: Trial): Promise<TrialResult> {
  const { wording, format } = trial.config.prompt;
  return askBaseModel(trial, "zero-shot", wording ? format : "rank-only");
}

/** The paper's single-step baseline. */
export function zeroShotRanking(trial: Trial): Promise<TrialResult> {
  return askBaseModel(trial, "zero-shot-rank-only", "rank-only");
}

/** A warm start in `format`, and no RL. */
export async function supervised(trial: Trial, format: Format): Promise<TrialResult> {
  const run = await warmStartRun(inFormat(trial, format));
  return { predictions: await predictionsOf(run, "warm-start", trial) };
}

/** Two calls: one model picks the slate, and another ranks it. */
export function pipeline(trial: Trial, selector: Variant, ranker: Variant): Promise<TrialResult> {
  const { dataset: { test }, signal } = trial;
  return cached(trial, `${selector}-selector-${ranker}-ranker`, async () => {
    const { predictions: slates } = selector === "tuned"
      ? await supervised(trial, "select")
      : await askBaseModel(trial, "base-selector", "select");
    return withPolicy(trial, ranker, "rank-slate", (policy) => rankSlates(policy, test, slates, signal));
  });
}

export async function withRl(
  trial: Trial,
  algorithm: Config["train"]["algorithm"],
): Promise<TrialResult> {
  const config = { ...trial.config, train: { ...trial.config.train, algorithm } };
  const run = await rlRun({ ...trial, config });
  const { chosen }: Report = JSON.parse(await readText(run.report));
  const keptWarmStart = !chosen.rl;
  return { predictions: await predictionsOf(run, algorithm, trial), run: run.dir, keptWarmStart };
}

/** The reward module's best heuristic over the warm start. The RL run, which has both, tests it. */
export async function heuristic(trial: Trial): Promise<TrialResult> {
  return { predictions: await predictionsOf(await rlRun(trial), "heuristic", trial) };
}

function askBaseModel(given: Trial, label: string, format: Format): Promise<TrialResult> {
  // A model that is loaded and not trained gives the same answers under every seed.
  const { config } = given;
  const isFixed = config.model.path !== undefined && config.pretrain.steps === 0;
  const trial = isFixed ? { ...given, config: { ...config, seed: 1 } } : given;
  const ask = (policy: Policy): Promise<Prediction[]> =>
    predict(policy, trial.dataset.test, format, trial.signal);
  return cached(trial, label, () => withPolicy(trial, "base", format, ask));
}

function inFormat(trial: Trial, format: Format): Trial {
  return { ...trial, config: { ...trial.config, prompt: { ...trial.config.prompt, format } } };
}

function predictionsOf({ predictions }: RunPaths, row: string, { dataset }: Trial): Promise<Prediction[]> {
  return readPredictions(join(predictions, `${row}.jsonl`), dataset.test);
}

async function withPolicy<T>(
  trial: Trial,
  variant: Variant,
  format: Format,
  use: (policy: Policy) => Promise<T>,
): Promise<T> {
  const run = await (variant === "tuned" ? warmStartRun(inFormat(trial, format)) : pretrainRun(trial));
  const { compute, rollout } = trial.config;
  const options = { ...compute, backend: rollout.backend ?? compute.backend, device: rollout.devices?.[0] };
  await using backend = await openBackend(options);
  using policy = variant === "tuned" && run
    ? await loadPolicy(run.model, backend)
    : await basePolicy(trial, backend, run);
  return await use(policy);
}

/** A shared pretraining run was saved under default caps, so only its weights are taken. */
async function basePolicy(
  { config, dataset }: Trial,
  backend: Backend,
  pretrained?: RunPaths,
): Promise<Policy> {
  using stack = new DisposableStack();
  const policy = stack.use(await openPolicy(await describePolicy(config, dataset), backend));
  if (pretrained) await policy.load(await readModelFolder(pretrained.model));
  stack.move();
  return policy;
}
