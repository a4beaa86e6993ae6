import { join } from "node:path";
import type { Backend } from "../compute/backend.ts";
import { openBackend } from "../compute/open.ts";
import type { Config } from "../configs/config.ts";
import type { Format } from "../configs/schema/prompt.ts";
import { loadPolicy, openPolicy } from "../policy/open.ts";
import type { Policy } from "../policy/policy.ts";
import { describePolicy } from "../policy/spec.ts";
import type { Prediction } from "../ranking/metrics.ts";
import { predict, rankSlates } from "./model.ts";
import { readPredictions } from "./predictions.ts";
import type { TrialResult } from "./results.ts";
import { firstRun, nameUnder, pretrainRun, rlRun, type Run, warmStartRun } from "./runs.ts";
import type { Trial } from "./trial.ts";

/** Who takes a step of a pipeline: the model before any warm start, or one that was tuned for that step alone. */
type Specialist = "base" | "tuned";

/** A row that needs no completion written: the pretrained scorer or pointwise head, or the encoder by itself. */
export async function firstStage(trial: Trial, row: string): Promise<TrialResult> {
  return { predictions: await predictionsOf(await firstRun(trial), row, trial) };
}

/** The base model, asked to rank the pool directly. */
export function zeroShot(trial: Trial): Promise<TrialResult> {
  return remember(
    trial,
    "zero-shot",
    () =>
      withPolicy(
        trial,
        "base",
        "rank-only",
        (policy) => predict(policy, trial.dataset.test, "rank-only", trial.signal),
      ),
  );
}

/** A warm start in `format`, and no RL. */
export async function supervised(trial: Trial, format: Format): Promise<TrialResult> {
  return {
    predictions: await predictionsOf(await warmStartRun(inFormat(trial, format)), "warm-start", trial),
  };
}

/** Two calls: one model picks the slate, and another ranks it without seeing the rest of the pool. */
export function pipeline(trial: Trial, selector: Specialist, ranker: Specialist): Promise<TrialResult> {
  const { test } = trial.dataset;
  return remember(trial, `${selector}-selector-${ranker}-ranker`, async () => {
    const { predictions: slates } = selector === "tuned" ? await supervised(trial, "select") : await remember(
      trial,
      "base-selector",
      () => withPolicy(trial, "base", "select", (policy) => predict(policy, test, "select", trial.signal)),
    );
    return withPolicy(
      trial,
      ranker,
      "rank-slate",
      (policy) => rankSlates(policy, test, slates, trial.signal),
    );
  });
}

export async function reinforced(
  trial: Trial,
  algorithm: Config["train"]["algorithm"],
): Promise<TrialResult> {
  const config = { ...trial.config, train: { ...trial.config.train, algorithm } };
  const run = await rlRun({ ...trial, config });
  return { predictions: await predictionsOf(run, algorithm, trial), run: run.dir };
}

/** The reward module's best heuristic over the warm start. The RL run, which has both, tests it. */
export async function heuristic(trial: Trial): Promise<TrialResult> {
  return { predictions: await predictionsOf(await rlRun(trial), "heuristic", trial) };
}

function inFormat(trial: Trial, format: Format): Trial {
  return { ...trial, config: { ...trial.config, prompt: { ...trial.config.prompt, format } } };
}

function predictionsOf({ predictions }: Run, row: string, { dataset }: Trial): Promise<Prediction[]> {
  return readPredictions(join(predictions, `${row}.jsonl`), dataset.test);
}

async function remember(
  trial: Trial,
  label: string,
  make: () => Promise<Prediction[]>,
): Promise<TrialResult> {
  const name = await nameUnder(trial, label, trial.config);
  const predictions = await trial.workspace.remember(name, () => {
    trial.log(`Predicting ${name}`);
    return make();
  });
  return { predictions };
}

async function withPolicy<T>(
  trial: Trial,
  specialist: Specialist,
  format: Format,
  use: (policy: Policy) => Promise<T>,
): Promise<T> {
  const run = await (specialist === "tuned" ? warmStartRun(inFormat(trial, format)) : pretrainRun(trial));
  const { compute, rollout } = trial.config;
  const device = rollout.devices?.[0];
  await using backend = await openBackend({
    ...compute,
    backend: rollout.backend ?? compute.backend,
    device,
  });
  using policy = specialist === "tuned" && run
    ? await loadPolicy(run.model, backend)
    : await basePolicy(trial, backend, run);
  return await use(policy);
}

/** A shared pretraining run was saved under default caps, so only its weights are taken. */
async function basePolicy({ config, dataset }: Trial, backend: Backend, pretrained?: Run): Promise<Policy> {
  using stack = new DisposableStack();
  const policy = stack.use(await openPolicy(await describePolicy(config, dataset), backend));
  if (pretrained) {
    using saved = await loadPolicy(pretrained.model, backend);
    await policy.importWeights(await saved.exportWeights());
  }
  stack.move();
  return policy;
}
