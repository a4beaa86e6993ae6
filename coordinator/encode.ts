/** Runs the frozen text encoder over a run's texts, on all the actors, once. */
import { chunks } from "../base/lists.ts";
import { Random } from "../base/random.ts";
import { mapSplits, SPLITS } from "../data/splits.ts";
import { EncodingCache } from "../policy/nn/encoder/cache.ts";
import type { EncoderKind } from "../policy/nn/encoder/config.ts";
import type { Encode, EncoderInput, Encoding } from "../policy/nn/encoder/encoding.ts";
import { describeCuts, encodeEvidence } from "../policy/pointer/evidence/encodings.ts";
import { openEncoder } from "../policy/pointer/spec.ts";
import { countingRows, encoderRow } from "./report/rows.ts";
import type { Prepared, Run } from "./run.ts";
import type { Rollouts } from "./step/rollouts.ts";

/** A task takes a few seconds on one core, and its answer fits one NATS message. */
const TASK_INPUTS = 256;

export interface RunEncoder {
  readonly kind: EncoderKind;
  readonly maxTokens: number;
  readonly encode: Encode;
}

/** The run's encoder, if it has one. Its progress shows as the stage "encode". */
export async function textEncoder(
  { plan: { config, spec }, rollouts, progress }: Run,
): Promise<RunEncoder | undefined> {
  if (!spec.pointer?.encoder) return undefined;
  const folder = await openEncoder(spec.pointer.encoder);
  const maxTokens = Math.min(config.model.encoder_tokens ?? Infinity, folder.maxTokens);
  const cache = await EncodingCache.open(folder, maxTokens, config.compute.precision);
  const encode: Encode = (inputs) =>
    progress.encoding((onProgress) => encodeTexts(inputs, cache, rollouts, onProgress));
  return { kind: folder.kind, maxTokens, encode };
}

/** The encoder reads every passage once, so that no later step has to. */
export async function encodePassages(run: Run): Promise<Prepared> {
  const { dataset } = run.plan;
  const { kind, maxTokens, encode } = (await textEncoder(run))!;
  const all = await encodeEvidence(SPLITS.flatMap((split) => dataset[split]), kind, encode);
  const cuts = describeCuts(all, maxTokens);
  cuts.forEach((note) => run.progress.notice(note));
  const splits = mapSplits((split) => all.splice(0, dataset[split].length));
  return {
    ...splits,
    notes: cuts,
    rows: [...countingRows(run), encoderRow(run, splits, kind)],
  };
}

/** The cache on disk is read first and written as tasks end, so a stop loses little. */
async function encodeTexts(
  inputs: readonly EncoderInput[],
  cache: EncodingCache,
  rollouts: Rollouts,
  onProgress: (done: number, total: number) => void,
): Promise<Encoding[]> {
  const keys = inputs.map((input) => JSON.stringify(input));
  const distinct = [...new Map(keys.map((key, index) => [key, inputs[index]]))];
  const cached = await cache.get(distinct.map(([, input]) => input));
  const found = new Map(distinct.map(([key], index) => [key, cached[index]]));

  // Texts of like length share a task and so need little padding. Short and long tasks are mixed, for a steady pace.
  const missing = distinct.filter(([key]) => !found.get(key)).sort(([a], [b]) => a.length - b.length);
  const tasks = new Random(0).shuffled(chunks(missing, TASK_INPUTS));
  const texts = tasks.map((task) => task.map(([, input]) => input));
  let done = 0;
  if (missing.length > 0) onProgress(done, missing.length);
  await rollouts.encode(texts, async (task, encodings) => {
    await cache.put(texts[task], encodings);
    tasks[task].forEach(([key], index) => found.set(key, encodings[index]));
    onProgress(done += encodings.length, missing.length);
  });
  return keys.map((key) => found.get(key)!);
}
