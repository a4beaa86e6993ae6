/** Runs the frozen text encoder over a run's texts, on all the actors, once. */
import { chunks } from "../../base/lists.ts";
import { Random } from "../../base/random.ts";
import { encoderArithmetic } from "../../compute/open.ts";
import { placeRollout } from "../../compute/placement.ts";
import type { Run } from "../kind.ts";
import { EncodingCache } from "../nn/encoder/cache.ts";
import type { Encode, Encoder, EncoderInput, Encoding } from "../nn/encoder/encoding.ts";
import { forItems, openEncoder } from "./spec.ts";

/** A task takes a few seconds on one core, and its answer fits one NATS message. */
const TASK_INPUTS = 256;

/** The run's encoder, if it has one. Its progress shows as the stage "encode". */
export async function textEncoder(run: Run): Promise<Encoder | undefined> {
  const { base, config } = run.spec;
  if (!base) return undefined;
  const folder = await openEncoder(base);
  const maxTokens = Math.min(config.model.encoder_tokens ?? Infinity, folder.maxTokens);
  const arithmetic = encoderArithmetic(placeRollout(config, 0).backend, config.model.encoder_precision);
  const cache = await EncodingCache.open(folder, maxTokens, arithmetic);
  const encode: Encode = (inputs) =>
    run.encoding((onProgress) => encodeTexts(inputs, cache, run, onProgress));
  return { folder, maxTokens, encode };
}

/** The same for the texts of items. */
export async function itemEncoder(run: Run): Promise<Encoder | undefined> {
  const encoder = await textEncoder(run);
  return encoder && forItems(encoder, run.spec);
}

/** The cache on disk is read first and written as tasks end, so a stop loses little. */
async function encodeTexts(
  inputs: readonly EncoderInput[],
  cache: EncodingCache,
  run: Run,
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
  await run.encode(texts, async (task, encodings) => {
    await cache.put(texts[task], encodings);
    tasks[task].forEach(([key], index) => found.set(key, encodings[index]));
    onProgress(done += encodings.length, missing.length);
  });
  return keys.map((key) => found.get(key)!);
}
