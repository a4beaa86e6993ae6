/** Runs the frozen text encoder over a run's texts, on all the actors, once. */
import { chunks } from "../base/lists.ts";
import { Random } from "../base/random.ts";
import { EncodingCache } from "../policy/encoder/cache.ts";
import type { EncoderInput, Encoding } from "../policy/encoder/encoding.ts";
import type { EncoderFolder } from "../policy/encoder/folder.ts";
import type { Rollouts } from "./rollouts.ts";

/** A task takes a few seconds on one core, and its answer fits one NATS message. */
const TASK_INPUTS = 256;

export interface EncodeSetting {
  readonly folder: EncoderFolder;
  readonly maxTokens?: number;
  readonly rollouts: Pick<Rollouts, "encode">;
  /** Hears how many of the texts that the cache lacked are done. */
  onProgress(done: number, total: number): void;
}

/** An encoding for each input. The cache on disk is read first and written as tasks end, so a stop loses little. */
export async function encodeTexts(
  inputs: readonly EncoderInput[],
  { folder, maxTokens = Infinity, rollouts, onProgress }: EncodeSetting,
): Promise<Encoding[]> {
  const keys = inputs.map((input) => JSON.stringify(input));
  const distinct = [...new Map(keys.map((key, index) => [key, inputs[index]]))];
  const cache = await EncodingCache.open(folder, maxTokens);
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
