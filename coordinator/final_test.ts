import { mkdir } from "node:fs/promises";
import { join } from "node:path";
import { writeAtomically } from "../base/files.ts";
import { mapValues } from "../base/lists.ts";
import { stopwatch } from "../base/stopwatch.ts";
import { countingMethods, countingPredictions } from "../baselines/counting.ts";
import { type Ordered, orderedBy, withSlates } from "../baselines/slates.ts";
import type { Report } from "../monitoring/events.ts";
import { openEncoder } from "../policy/pointer/spec.ts";
import type { Example } from "../ranking/example.ts";
import { evaluate, type Metrics, type Prediction } from "../ranking/metrics.ts";
import { writeFolder } from "./checkpoints.ts";
import type { Journal } from "./journal.ts";
import type { RunPaths } from "./run_folder.ts";
import type { Data, Run } from "./stages.ts";
import type { Kept } from "./state.ts";
import { tidy } from "./step_record.ts";
import { FORMAT } from "./stored.ts";

/** A row of the report. */
interface Row {
  readonly name: string;
  /** Only for a stage's model. */
  readonly weights?: Kept;
  predict(): Promise<Prediction[]>;
}

/** The one pass over the test split, for the baselines and each stage's chosen model. The last becomes model/. */
export async function finalTest(run: Run, data: Data, paths: RunPaths, journal: Journal): Promise<Report> {
  const { plan: { config, steps, reward, data: summary }, progress: { state }, learner } = run;
  const lap = stopwatch();
  const counting = countingMethods(data.test)
    .map((name): Row => ({ name, predict: () => countingPredictions(name, data, config, reward) }));
  const rows = [...counting, ...await encoderRows(run, data), ...modelRows(run, data)];
  const test: Record<string, Metrics> = {};
  for (const [index, row] of rows.entries()) {
    journal.reach("test", index, rows.length);
    const predictions = await row.predict();
    if (!counting.includes(row)) {
      await savePredictions(paths, row.name, data.test.map(({ id }, at) => ({ id, ...predictions[at] })));
    }
    test[row.name] = evaluate(data.test, await reward(data.test, predictions));
  }
  const last = rows[rows.length - 1];
  await writeFolder(paths, paths.model, (dir) => learner.saveModel(last.weights!, dir));
  return {
    format: FORMAT,
    seed: config.seed,
    data: { ...summary, ...(data.notes.length > 0 && { notes: data.notes }) },
    steps,
    seconds: mapValues({ ...state.seconds, test: lap() }, tidy) as Report["seconds"],
    model: last.name,
    chosen: mapValues(state.chosen, ({ step }) => step),
    validations: state.validations,
    test,
  };
}

/** The frozen encoder by itself, under the name of its kind. */
async function encoderRows({ plan: { config, spec, reward } }: Run, data: Data): Promise<Row[]> {
  if (!spec.pointer?.encoder) return [];
  const order = (examples: readonly Example[]): Ordered[] =>
    examples.map((example) =>
      orderedBy(example, example.candidates.map(({ encoding }) => encoding?.score ?? 0))
    );
  const { kind } = await openEncoder(spec.pointer.encoder);
  return [{ name: kind, predict: () => withSlates(data, order, config.reward.slate_cap, reward) }];
}

function modelRows(
  { plan: { config, steps, reward, spec }, progress: { chosen }, rollouts }: Run,
  data: Data,
): Row[] {
  const writer = (name: string, weights: Kept): Row => ({
    name,
    weights,
    predict: () => rollouts.complete(`test of ${name}`, weights, data.test),
  });
  const scorer = (name: string, weights: Kept): Row => {
    const order = async (examples: readonly Example[]): Promise<Ordered[]> => {
      const purpose = `${examples === data.test ? "test" : "validation"} of ${name}`;
      return (await rollouts.scorePools(purpose, weights, examples)).map((scores, i) =>
        orderedBy(examples[i], scores)
      );
    };
    return { name, weights, predict: () => withSlates(data, order, config.reward.slate_cap, reward) };
  };
  const { "pretrain": pretrained, "warm-start": warm, rl } = chosen;
  const trained = [
    ...warm ? [writer("warm-start", warm.weights)] : [],
    ...rl ? [writer(config.train.algorithm, rl.weights)] : [],
  ];
  if (!pretrained) return trained;
  if (steps.pretrain > 0) {
    return [scorer(spec.pointer ? "pointwise" : "scorer", pretrained.weights), ...trained];
  }
  // Only a language model knows anything before it is trained. Another gets this row only if there is no other.
  const isWorthy = config.model.policy === "language" || trained.length === 0;
  return [...isWorthy ? [writer("zero-shot", pretrained.weights)] : [], ...trained];
}

async function savePredictions(paths: RunPaths, name: string, rows: readonly object[]): Promise<void> {
  await mkdir(paths.predictions, { recursive: true });
  await writeAtomically(
    join(paths.predictions, `${name}.jsonl`),
    rows.map((row) => JSON.stringify(row) + "\n").join(""),
  );
}
