/** What a process holds at its peak, worked out from shapes. Counts are in 32-bit values until they become bytes. */
import { sum } from "../base/lists.ts";
import { nextPowerOfTwo } from "../base/math.ts";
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
  /** The learner's gradients, AdamW's two moments and any reference; an actor's KV cache or incoming weights. */
  readonly state: number;
  /** Activations and other temporaries of a step. */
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
 * An eager back end keeps every intermediate tensor until a program ends. These factors count those copies, and a test
 * compares them with a dry run.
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

function parameterCounts(config: Config, architecture: Architecture): Needs["parameters"] {
  const frozen = config.lora.rank > 0 ? valuesOf(weightShapes(architecture)) : 0;
  return { frozen, trainable: valuesOf(trainedShapes(config, architecture)) };
}

export function rolloutBytes(config: Config, workload: Workload, backend: BackendName): TensorBytes {
  const { architecture, promptTokens, completionTokens } = workload;
  const { prompts_per_task, group_size, grammar } = config.rollout;
  const isItemModel = config.model.path === undefined;
  const sampled = bucket(prompts_per_task);
  const groups = Math.max(sampled, GREEDY_BATCH[isItemModel ? "item" : "pretrained"]);
  const sequences = Math.max(groups, sampled * group_size);
  const prompt = bucketTokens(promptTokens);
  const rows = nextPowerOfTwo(completionTokens);

  const { perToken, perSequence } = cacheSizeOf(architecture);
  const cache = perToken * (groups * prompt + sequences * rows) + perSequence * (groups + 2 * sequences);
  const chunk = Math.min(prompt, promptChunk(backend === "cpu"));
  const prefill = layerValues(architecture, groups * chunk, prompt);
  const logits = grammar || isItemModel ? 0 : 3 * sequences * architecture.vocabulary;
  // New weights arrive whole before the old ones go, but between tasks.
  const next = parameterCounts(config, architecture).trainable;
  const working = Math.max(prefill, logits);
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

  const { prompt, completion } = passTokens(config, workload, backend);
  const { perToken, perSequence } = cacheSizeOf(architecture);
  const chunk = promptChunk(backend === "cpu");
  // Each layer's input and KV cache are kept for the backward pass, and the prompt's KV cache gets a gradient.
  const kept = (architecture.layers.length * architecture.width + perToken) * (prompt + completion) +
    perToken * prompt +
    2 * perSequence * (prompt / chunk + completion / workload.completionTokens);
  const matmulOutputs = architecture.layers.length * projectionWidth(architecture) * (prompt + completion);
  const saved = Math.min(matmulOutputs, learner.activation_megabytes * 2 ** 18);
  const context = workload.promptTokens + workload.completionTokens;
  const rows = Math.max(completion, prompt * Math.min(1, chunk / workload.promptTokens));
  const layer = BACKWARD_FACTOR * layerValues(architecture, rows, context) +
    2 * gradientsOfLayer(config, architecture);
  const logits = config.model.path === undefined
    ? 8 * rows * config.pretrain.softmax_items
    : logitValues(config, architecture);
  const update = OPTIMIZER_COPIES * largestTrained(config, architecture);
  const queued = backend === "cpu" ? Math.min(kept + matmulOutputs, QUEUED_BYTES / 4) : 0;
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
): { prompt: number; completion: number } {
  const limit = microBatchTokens(config, backend === "cpu");
  const { rollout, train, warm_start, pretrain } = config;
  const prompt = bucketTokens(workload.promptTokens);
  const longest = bucketTokens(workload.completionTokens);
  const pass = (batch: number, sequences: number, tokens: number, prompt: number) => {
    const groups = Math.max(1, Math.min(bucket(batch), Math.floor(limit / (prompt + sequences * tokens))));
    return {
      prompt: groups * prompt,
      completion: Math.max(tokens, Math.min(limit, groups * sequences * tokens)),
    };
  };
  const passes = [
    pass(train.prompts_per_step, rollout.group_size, longest, prompt),
    pass(warm_start.batch_size, 1, longest, prompt),
    ...(pretrain.steps === 0
      ? []
      : [pass(1, pretrain.batch_size, bucketTokens(config.model.max_history), 0)]),
  ];
  return {
    prompt: Math.max(...passes.map(({ prompt }) => prompt)),
    completion: Math.max(...passes.map(({ completion }) => completion)),
  };
}

/** The cache of all layers together: attention's keys and values by token, and the recurrent state by sequence. */
function cacheSizeOf(
  { layers, kvHeads, headWidth, gatedDelta }: Architecture,
): { perToken: number; perSequence: number } {
  const attending = layers.filter((kind) => kind !== "gated-delta").length;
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

/** The largest tensor in an optimizer update. An embedding matrix is updated part by part. */
function largestTrained(config: Config, architecture: Architecture): number {
  const sizes = [...trainedShapes(config, architecture)].map(([name, shape]) => {
    const isEmbedding = name === EMBEDDINGS || name === UNTIED_HEAD;
    return Math.min(elementCount(shape), isEmbedding ? EMBEDDING_PART_BYTES / 4 : Infinity);
  });
  return Math.max(...sizes);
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
