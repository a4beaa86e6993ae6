/** What a process holds at its peak, worked out from shapes. Counts are in 32-bit values until they become bytes. */
import { sum } from "../base/lists.ts";
import { QUEUED_BYTES, type Shape } from "../compute/backend.ts";
import { elementCount } from "../compute/shape.ts";
import type { Config } from "../configs/config.ts";
import type { BackendName } from "../configs/schema/compute.ts";
import { EMBEDDING_PART_BYTES, EMBEDDINGS, UNTIED_HEAD } from "../policy/parameters.ts";
import { microBatchTokens } from "../policy/training/teacher_forcing.ts";
import type { Architecture } from "../policy/transformer/architecture.ts";
import { LOGIT_ROWS } from "../policy/transformer/head.ts";
import { bucket, bucketTokens } from "../policy/transformer/segment.ts";
import { adapterShapes, weightShapes } from "../policy/transformer/shapes.ts";
import { promptChunk } from "../policy/transformer/transformer.ts";
import { GREEDY_BATCH } from "../policy/transformer_policy.ts";

export interface Workload {
  readonly architecture: Architecture;
  readonly storedIn16Bits: boolean;
  /** The longest of each. */
  readonly promptTokens: number;
  readonly completionTokens: number;
}

/** Bytes of tensors on the device. */
export interface TensorBytes {
  readonly weights: number;
  /** The learner's gradients, AdamW's two moments and any reference; an actor's key/value cache or next weights. */
  readonly state: number;
  /** What comes and goes within a step. */
  readonly working: number;
}

/** What a policy needs of each kind of process. */
export interface Needs {
  readonly parameters: { readonly frozen: number; readonly trainable: number };
  readonly promptTokens: number;
  readonly completionTokens: number;
  learner(backend: BackendName): TensorBytes;
  rollout(backend: BackendName): TensorBytes;
}

/**
 * An eager back end holds all that a program makes until it ends, and these count the copies that it makes. A test
 * holds them to a dry run.
 */
const FORWARD_COPIES = { projections: 5, scores: 4, deltaChannels: 34 };
const BACKWARD_FACTOR = 2.3;
const OPTIMIZER_COPIES = 14;

export function transformerNeeds(config: Config, workload: Workload): Needs {
  return {
    parameters: parameterCounts(config, workload.architecture),
    promptTokens: workload.promptTokens,
    completionTokens: workload.completionTokens,
    learner: (backend) => learnerBytes(config, workload, backend),
    rollout: (backend) => rolloutBytes(config, workload, backend),
  };
}

export function parameterCounts(
  config: Config,
  architecture: Architecture,
): { frozen: number; trainable: number } {
  const own = valuesOf(weightShapes(architecture));
  if (config.lora.rank === 0) return { frozen: 0, trainable: own };
  return { frozen: own, trainable: valuesOf(adapterShapes(architecture, config.lora)) };
}

export function rolloutBytes(config: Config, workload: Workload, backend: BackendName): TensorBytes {
  const { architecture, promptTokens, completionTokens } = workload;
  const { prompts_per_task, group_size, grammar } = config.rollout;
  const isItemModel = config.model.path === undefined;
  const sampled = bucket(prompts_per_task);
  const groups = Math.max(sampled, GREEDY_BATCH[isItemModel ? "item" : "pretrained"]);
  const sequences = Math.max(groups, sampled * group_size);
  const prompt = bucketTokens(promptTokens);
  const rows = 2 ** Math.ceil(Math.log2(completionTokens));

  const { perToken, perSequence } = memoryOf(architecture);
  const cache = perToken * (groups * prompt + sequences * rows) + perSequence * (groups + 2 * sequences);
  const reading = layerValues(
    architecture,
    groups * Math.min(prompt, promptChunk(backend === "cpu")),
    prompt,
  );
  const logits = grammar || isItemModel ? 0 : 3 * sequences * architecture.vocabulary;
  // New weights arrive whole before the old ones go, but between tasks.
  const next = parameterCounts(config, architecture).trainable;
  const working = Math.max(reading, logits);
  const weights = weightBytes(config, workload, backend);
  return next > cache + working
    ? { weights, state: 4 * next, working: 0 }
    : { weights, state: 4 * cache, working: 4 * working };
}

export function learnerBytes(config: Config, workload: Workload, backend: BackendName): TensorBytes {
  const { architecture } = workload;
  const { learner, train, warm_start } = config;
  const hasReference = warm_start.target === "scorer" || train.beta > 0;
  const state = (hasReference ? 4 : 3) * parameterCounts(config, architecture).trainable;

  const { prompt, own } = passTokens(config, workload, backend);
  const { perToken, perSequence } = memoryOf(architecture);
  const chunk = promptChunk(backend === "cpu");
  // Each layer's input and memory stay for the backward pass, and a prompt's memory gains a gradient.
  const kept = (architecture.layers.length * architecture.width + perToken) * (prompt + own) +
    perToken * prompt +
    2 * perSequence * (prompt / chunk + own / workload.completionTokens);
  const products = architecture.layers.length * projectionWidth(architecture) * (prompt + own);
  const saved = Math.min(products, learner.activation_megabytes * 2 ** 18);
  const context = workload.promptTokens + workload.completionTokens;
  const rows = Math.max(own, prompt * Math.min(1, chunk / workload.promptTokens));
  const layer = BACKWARD_FACTOR * layerValues(architecture, rows, context) +
    2 * gradientsOfLayer(config, architecture);
  const logits = config.model.path === undefined
    ? 8 * rows * config.pretrain.softmax_items
    : logitValues(config, architecture);
  const update = OPTIMIZER_COPIES * largestTrained(config, architecture);
  const queued = backend === "cpu" ? Math.min(kept + products, QUEUED_BYTES / 4) : 0;
  const working = Math.max(kept + saved + queued + Math.max(layer, logits), update);
  return { weights: weightBytes(config, workload, backend), state: 4 * state, working: 4 * working };
}

function weightBytes(
  config: Config,
  { architecture, storedIn16Bits }: Workload,
  backend: BackendName,
): number {
  const { frozen, trainable } = parameterCounts(config, architecture);
  const keeps16 = backend === "cpu" && storedIn16Bits;
  return (keeps16 ? 2 : 4) * frozen + 4 * trainable;
}

/** The prompt and completion tokens in the largest forward and backward pass. */
function passTokens(
  config: Config,
  workload: Workload,
  backend: BackendName,
): { prompt: number; own: number } {
  const limit = microBatchTokens(config, backend === "cpu");
  const { rollout, train, warm_start, pretrain } = config;
  const prompt = bucketTokens(workload.promptTokens);
  const completion = bucketTokens(workload.completionTokens);
  const pass = (lessons: number, sequences: number, tokens: number, prompt: number) => {
    const groups = Math.max(1, Math.min(bucket(lessons), Math.floor(limit / (prompt + sequences * tokens))));
    return { prompt: groups * prompt, own: Math.max(tokens, Math.min(limit, groups * sequences * tokens)) };
  };
  const passes = [
    pass(train.prompts_per_step, rollout.group_size, completion, prompt),
    pass(warm_start.batch_size, 1, completion, prompt),
    ...(pretrain.steps === 0
      ? []
      : [pass(1, pretrain.batch_size, bucketTokens(config.model.max_history), 0)]),
  ];
  return {
    prompt: Math.max(...passes.map(({ prompt }) => prompt)),
    own: Math.max(...passes.map(({ own }) => own)),
  };
}

/** What all layers together remember: keys and values of each token, and a state of each sequence. */
function memoryOf(
  { layers, kvHeads, headWidth, gatedDelta }: Architecture,
): { perToken: number; perSequence: number } {
  const attending = layers.filter((kind) => kind === "attention").length;
  const state = gatedDelta ? gatedDelta.valueHeads * gatedDelta.keyWidth * gatedDelta.valueWidth : 0;
  return { perToken: attending * 2 * kvHeads * headWidth, perSequence: (layers.length - attending) * state };
}

/** What one layer makes in its forward pass over `tokens` that each see `context` others. */
function layerValues(architecture: Architecture, tokens: number, context: number): number {
  const { heads, gatedDelta: delta } = architecture;
  const scores = FORWARD_COPIES.scores * heads * context;
  const channels = delta ? delta.valueHeads * (2 * delta.keyWidth + delta.valueWidth) : 0;
  const mixing = Math.max(scores, FORWARD_COPIES.deltaChannels * channels);
  return tokens * (FORWARD_COPIES.projections * projectionWidth(architecture) + mixing);
}

/** The outputs of a layer's projections for one token, in the kind of layer that has most. */
function projectionWidth(architecture: Architecture): number {
  return mostInLayer(weightShapes(architecture), (shape) => (shape.length === 2 ? shape[0] : 0));
}

function gradientsOfLayer(config: Config, architecture: Architecture): number {
  return mostInLayer(trainedShapes(config, architecture), elementCount);
}

function mostInLayer(shapes: ReadonlyMap<string, Shape>, measure: (shape: Shape) => number): number {
  const layers = Map.groupBy(shapes, ([name]) => /^model\.layers\.(\d+)\./.exec(name)?.[1]);
  layers.delete(undefined);
  return Math.max(...[...layers.values()].map((weights) => sum(weights.map(([, shape]) => measure(shape)))));
}

/** A vocabulary's table is updated part by part. */
function largestTrained(config: Config, architecture: Architecture): number {
  return Math.max(
    ...[...trainedShapes(config, architecture)].map(([name, shape]) =>
      Math.min(
        elementCount(shape),
        name === EMBEDDINGS || name === UNTIED_HEAD ? EMBEDDING_PART_BYTES / 4 : Infinity,
      )
    ),
  );
}

/** The logits that exist at once, and their softmax. */
function logitValues({ lora }: Config, { vocabulary, width }: Architecture): number {
  const partRows = Math.min(vocabulary, EMBEDDING_PART_BYTES / (4 * width));
  return 2 * (lora.rank > 0 ? LOGIT_ROWS.frozen * partRows : LOGIT_ROWS.trained * vocabulary);
}

function trainedShapes({ lora }: Config, architecture: Architecture): ReadonlyMap<string, Shape> {
  return lora.rank > 0 ? adapterShapes(architecture, lora) : weightShapes(architecture);
}

export function valuesOf(shapes: ReadonlyMap<string, Shape>): number {
  return sum([...shapes.values()].map(elementCount));
}
