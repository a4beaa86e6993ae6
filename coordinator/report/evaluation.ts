import { mkdir } from "node:fs/promises";
import { join } from "node:path";
import { writeAtomically } from "../../base/files.ts";
import { stamp } from "../../base/formats.ts";
import { mapValues } from "../../base/lists.ts";
import { stopwatch } from "../../base/stopwatch.ts";
import type { Prepared } from "../../policy/kind.ts";
import { describeOmissions } from "../../policy/omissions.ts";
import { evaluate, type Metrics } from "../../ranking/metrics.ts";
import type { Report } from "../../ranking/report.ts";
import { TRAINING_STAGES } from "../../ranking/stages.ts";
import type { ActiveRun } from "../run.ts";
import { writeFolder } from "../storage/checkpoints.ts";
import type { RunPaths } from "../storage/run_folder.ts";
import { stepsTo90 } from "./diagnostics.ts";
import type { Journal } from "./journal.ts";
import { testRows } from "./rows.ts";
import { rounded } from "./step_record.ts";

/** The one pass over the test split, for the baselines and each stage's chosen model. The last becomes model/. */
export async function evaluateOnTest(run: ActiveRun, data: Prepared, journal: Journal): Promise<Report> {
  const { plan, paths, progress: { state }, learner, rewards } = run;
  const lap = stopwatch();
  const rows = testRows(run, data);
  const { rare = [] } = data;
  const [test, rareTest]: Record<string, Metrics>[] = [{}, {}];
  const notes = [...plan.data.notes ?? [], ...data.notes ?? [], ...rewards.notes];
  for (const [index, row] of rows.entries()) {
    journal.reach("test", index, rows.length);
    const { predictions, examples = data.test, omissions = [] } = await row.predict();
    notes.push(...describeOmissions(omissions).map((note) => `Test of ${row.name}: ${note}`));
    if (!row.isCounting) {
      await savePredictions(paths, row.name, examples.map(({ id }, at) => ({ id, ...predictions[at] })));
    }
    test[row.name] = evaluate(examples, await rewards.reward(examples, predictions));
    rareTest[row.name] = evaluate(rare.map((at) => examples[at]), rare.map((at) => predictions[at]));
  }
  const last = rows[rows.length - 1];
  await writeFolder(paths, paths.model, async (dir) => {
    await learner.saveModel(last.weights, dir);
    await data.save?.(dir);
  });
  const matured = stepsTo90(state.validations);
  return {
    ...stamp("report"),
    seed: plan.config.seed,
    data: { ...plan.data, ...(notes.length > 0 && { notes }) },
    steps: plan.steps,
    seconds: mapValues({ ...state.seconds, test: lap() }, rounded) as Report["seconds"],
    model: last.name,
    chosen: Object.fromEntries(
      TRAINING_STAGES.flatMap((stage) => stage in state.chosen ? [[stage, state.chosen[stage]?.step]] : []),
    ),
    validations: state.validations,
    ...matured && { steps_to_90: matured },
    ...rewards.calls() !== undefined && { reward_calls: rewards.calls() },
    test,
    ...(rare.length > 0 && { rare: { examples: rare.length, test: rareTest } }),
  };
}

async function savePredictions(paths: RunPaths, name: string, rows: readonly object[]): Promise<void> {
  await mkdir(paths.predictions, { recursive: true });
  await writeAtomically(
    join(paths.predictions, `${name}.jsonl`),
    rows.map((row) => JSON.stringify(row) + "\n").join(""),
  );
}
