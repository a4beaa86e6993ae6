/**
 * Brings a recommender up to date with a whole log. The scorer takes its second round again, now on all of the log, so
 * updates do not pile up. The blends and the pointer stay: they weigh signals, and know no item.
 */
import { cp } from "node:fs/promises";
import { join, relative } from "node:path";
import { checkAborted } from "../../../base/abort.ts";
import { range, subsample } from "../../../base/lists.ts";
import { deriveSeed } from "../../../base/random.ts";
import type { Backend } from "../../../compute/backend.ts";
import type { Candidate, UserSequence } from "../../../ranking/example.ts";
import { writeSafetensors } from "../../../storage/safetensors/file.ts";
import { parseConfig } from "../../config.ts";
import { settingsOf, writeManifest } from "../../spec.ts";
import { learningRateAt } from "../../training/learning_rate.ts";
import { forItems, openTextEncoder } from "../spec.ts";
import { ItemCatalogue, TITLE_WIDTH, type Titles } from "./catalogue.ts";
import { countItems } from "./counts.ts";
import { itemText, windowExample } from "./examples.ts";
import { RECOMMENDER, RecommenderFolder } from "./files.ts";
import type { ModelLog } from "./model_log.ts";
import { planScorer } from "./plan.ts";
import { openPretrainer } from "./pretraining.ts";
import { project } from "./projection.ts";
import { writeSeen } from "./seen.ts";

/** The length of the scorer's windows is taken from this many users. */
const SAMPLED_USERS = 2000;

export interface UpdateOptions {
  /** The scorer's. Default: as many as a run would give its second round. */
  readonly steps?: number;
  readonly signal?: AbortSignal;
  onStep?(step: number, steps: number): void;
}

/** Writes the updated model into the empty folder `dir`, and gives the number of items that are new to it. */
export async function updateModel(
  source: ModelLog,
  dir: string,
  backend: Backend,
  options: UpdateOptions = {},
): Promise<number> {
  const { model, model: { spec }, catalogue: earlier, log } = source;
  await cp(model.dir, dir, { recursive: true, dereference: true });
  const folder = new RecommenderFolder(join(dir, RECOMMENDER));
  // The model's items keep their rows, and so do those that the log no longer has.
  const items = [...new Map([...earlier.items, ...log.items].map((item) => [item.id, item])).values()];
  const catalogue = new ItemCatalogue(items, await titlesOf(source, items, backend));
  await folder.writeItems(items, catalogue.titles);

  const sequences = [...log.sequences()];
  const pause = (): Promise<void> => checkAborted(options.signal);
  await folder.writeCounts(
    await countItems(catalogue, sequences, { repeats: spec.config.model.repeats, pause }),
  );
  await trainScorer(source, folder, sequences, backend, options);
  await writeSeen(dir, sequences);
  const base = spec.base && { ...spec.base, folder: relative(model.dir, spec.base.folder) };
  await writeManifest(dir, { ...spec, base });
  return items.length - earlier.size;
}

/** The earlier title vectors, followed by those of the new items. */
async function titlesOf(
  { model, catalogue: { titles, size } }: ModelLog,
  items: readonly Candidate[],
  backend: Backend,
): Promise<Titles | undefined> {
  if (!titles) return undefined;
  using encoder = forItems(await openTextEncoder(model.spec, backend), model.spec);
  const vectors = new Float32Array(items.length * TITLE_WIDTH);
  vectors.set(titles.vectors);
  const encodings = await encoder.encode(items.slice(size).map((item) => [itemText(item)]));
  encodings.forEach(({ vector }, at) =>
    vectors.set(project(titles.projection, vector), (size + at) * TITLE_WIDTH)
  );
  return { ...titles, vectors };
}

async function trainScorer(
  { model, log }: ModelLog,
  folder: RecommenderFolder,
  sequences: readonly UserSequence[],
  backend: Backend,
  { steps: wanted, signal, onStep }: UpdateOptions,
): Promise<void> {
  const config = parseConfig(settingsOf(model.spec.config));
  const { model: { max_history }, pretrain: { batch_size, learning_rate }, optimizer, seed } = config;
  const examples = subsample(range(log.users.length), SAMPLED_USERS).map(log.example);
  const plan = planScorer("all", sequences, examples, { max_history, batch_size, seed });
  const steps = wanted ?? plan.steps;

  using trainer = await openPretrainer({ ...model.spec, config, earlier: model.dir }, backend, folder.dir);
  using weights = trainer.model.trainable;
  await writeSafetensors(folder.scorerPath("held-out"), weights.lazy());
  await trainer.begin("pretrain");
  for (const step of range(steps)) {
    await checkAborted(signal);
    await trainer.pretrain(plan.batches.at(step).map(windowExample), {
      seed: deriveSeed(seed, "update", step),
      learningRate: learningRateAt(step, steps, learning_rate, optimizer),
    });
    onStep?.(step + 1, steps);
  }
  await writeSafetensors(folder.scorerPath("all"), weights.lazy());
}
