import { mkdir } from "node:fs/promises";
import { join } from "node:path";
import { writeAtomically } from "../base/files.ts";
import { mapValues } from "../base/lists.ts";
import { stopwatch } from "../base/stopwatch.ts";
import { countingBaselines } from "../baselines/counting.ts";
import type { Report } from "../monitoring/events.ts";
import { evaluate, type Metrics, type Prediction } from "../ranking/metrics.ts";
import { writeFolder } from "./checkpoints.ts";
import type { Journal } from "./journal.ts";
import type { RunPaths } from "./run_folder.ts";
import type { Run } from "./stages.ts";
import type { Kept } from "./state.ts";
import { tidy } from "./step_record.ts";
import { FORMAT } from "./stored.ts";

interface Model {
  readonly name: string;
  readonly weights: Kept;
}

/** The one pass over the test split, for each stage's chosen model. The last of them becomes model/. */
export async function finalTest(run: Run, paths: RunPaths, journal: Journal): Promise<Report> {
  const { plan: { config, dataset, data, steps }, progress: { state }, learner } = run;
  const lap = stopwatch();
  const models = modelsOf(run);
  const test: Record<string, Metrics> = {};
  for (const [index, model] of models.entries()) {
    journal.reach("test", index, models.length);
    const predictions = await predict(run, model);
    await savePredictions(
      paths,
      model.name,
      dataset.test.map(({ id }, row) => ({ id, ...predictions[row] })),
    );
    test[model.name] = evaluate(dataset.test, predictions);
  }
  const last = models[models.length - 1];
  await writeFolder(paths, paths.model, (dir) => learner.saveModel(last.weights, dir));
  const baselines = countingBaselines(dataset, config.seed);
  return {
    format: FORMAT,
    seed: config.seed,
    data,
    steps,
    seconds: mapValues({ ...state.seconds, test: lap() }, tidy) as Report["seconds"],
    model: last.name,
    chosen: mapValues(state.chosen, ({ step }) => step),
    validations: state.validations,
    test: { ...baselines, ...test },
  };
}

function modelsOf({ plan: { config, steps }, progress: { chosen } }: Run): Model[] {
  const trained = [
    { name: "warm-start", weights: chosen["warm-start"]?.weights },
    { name: config.train.algorithm, weights: chosen.rl?.weights },
  ];
  const first = { name: steps.pretrain > 0 ? "scorer" : "zero-shot", weights: chosen.pretrain?.weights };
  // An item model that was not pretrained knows nothing, which is worth a row only if there is no other.
  const worthy = steps.pretrain > 0 || config.model.path !== undefined ||
    trained.every(({ weights }) => !weights);
  return [...worthy ? [first] : [], ...trained].filter((model): model is Model =>
    model.weights !== undefined
  );
}

function predict({ plan, rollouts }: Run, { name, weights }: Model): Promise<Prediction[]> {
  return rollouts[name === "scorer" ? "scorePools" : "predict"](
    `test of ${name}`,
    weights,
    plan.dataset.test,
  );
}

async function savePredictions(paths: RunPaths, name: string, rows: readonly object[]): Promise<void> {
  await mkdir(paths.predictions, { recursive: true });
  await writeAtomically(
    join(paths.predictions, `${name}.jsonl`),
    rows.map((row) => JSON.stringify(row) + "\n").join(""),
  );
}
