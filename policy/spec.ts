import { createHash } from "node:crypto";
import { InputError } from "../base/errors.ts";
import { spread } from "../base/lists.ts";
import { Random } from "../base/random.ts";
import type { Config } from "../configs/config.ts";
import type { Example } from "../ranking/example.ts";
import { warmStartTarget } from "../ranking/targets.ts";
import type { TensorSource } from "../storage/safetensors/file.ts";
import type { Codec } from "./codec.ts";
import { itemArchitecture } from "./item/architecture.ts";
import { Catalogue, itemsOf } from "./item/catalogue.ts";
import { ItemCodec } from "./item/codec.ts";
import type { Language } from "./language/codec.ts";
import type { Architecture } from "./nn/transformer/architecture.ts";
import { describePointer, type PointerSpec } from "./pointer/spec.ts";

/** All that a process needs to open a run's policy with the same starting weights. Plain JSON. */
export interface PolicySpec {
  readonly config: Config;
  /** The item model's items, in the order of their tokens. */
  readonly catalogue: readonly string[];
  /** Where the pretrained model is, if there is one. */
  readonly folder?: string;
  /** Tells one base model from another. */
  readonly fingerprint: string;
  /** Only for the pointer policy. */
  readonly pointer?: PointerSpec;
  /** The model folder that `model.start_from` stands for. Only the learner reads it. */
  readonly earlier?: string;
}

/** Whether this is a pointer policy over a recommender. */
export function recommends({ pointer }: PolicySpec): boolean {
  return pointer !== undefined && pointer.frequencies === undefined;
}

export function trainsWholeLanguageModel({ folder, config }: PolicySpec): boolean {
  return folder !== undefined && config.lora.rank === 0;
}

/** A model short of its place on a device. Nothing here loads TensorFlow.js. */
export interface BaseModel {
  readonly architecture: Architecture;
  readonly fingerprint: string;
  codec(config: Config): Codec;
  /** A pretrained model's weights. */
  readonly tensors?: TensorSource;
  /** A pretrained model's tokenizer and chat template. */
  readonly language?: Language;
  /** The item model's tokens. */
  readonly catalogue?: Catalogue;
}

type Examples = Readonly<Record<"train" | "validation" | "test", readonly Example[]>>;

interface DescribeOptions {
  /** The model that `model.start_from` names. */
  readonly earlier?: { dir: string; spec: PolicySpec };
  readonly signal?: AbortSignal;
  warn?(message: string): void;
}

/** How many training examples have their targets measured. */
const MEASURED_TARGETS = 100;

/**
 * Settles which model a run trains, downloading it if the config allows.
 * @throws InputError if the model cannot be used, or cannot take one of the examples.
 */
export async function describePolicy(
  config: Config,
  { train, validation, test }: Examples,
  { earlier, signal, warn }: DescribeOptions = {},
): Promise<PolicySpec> {
  if (earlier && earlier.spec.config.model.policy !== config.model.policy) {
    throw new InputError(
      `model.start_from: ${earlier.dir} holds another kind of policy than model.policy names.`,
    );
  }
  if (config.model.policy === "pointer") {
    const pointer = await describePointer(config, train, { earlier: earlier?.spec.pointer, signal });
    return {
      config,
      catalogue: [],
      pointer,
      earlier: earlier?.dir,
      fingerprint: pointer.encoder?.fingerprint ?? "",
    };
  }
  if (config.model.path !== undefined && config.pretrain.steps !== 0 && train[0]?.task === "evidence") {
    throw new InputError(
      "pretrain.steps: a language model is pretrained on histories, but these examples have a query. Set it to 0.",
    );
  }
  const source = config.model.path === undefined
    ? { config, catalogue: itemsOf(train) }
    : { config, catalogue: [], folder: await (await pretrained()).resolveModelFolder(config.model, signal) };
  const base = await openBaseModel(source);
  const codec = base.codec(config);
  for (const examples of [train, validation, test]) for (const example of examples) codec.check(example);
  if (warn && base.tensors) describeLongTargets(codec, train, config).forEach(warn);
  return { ...source, earlier: earlier?.dir, fingerprint: base.fingerprint };
}

/** A model that is taught answers which it has no room to finish scores nothing. */
function describeLongTargets(codec: Codec, train: readonly Example[], config: Config): string[] {
  const { reward, rollout: { max_tokens }, warm_start, seed } = config;
  const random = new Random(seed);
  const lengths = spread(train, MEASURED_TARGETS).map((example) =>
    codec.write(example, warmStartTarget(example, reward, random, warm_start.target)).length
  );
  const over = lengths.filter((length) => length > max_tokens);
  return over.length === 0 ? [] : [
    `Warning: ${over.length} of ${lengths.length} sampled answers take more than rollout.max_tokens (${max_tokens}), ` +
    `up to ${
      Math.max(...over)
    }. Such completions are cut off and earn nothing. Raise it, or use shorter ids.`,
  ];
}

/** @throws InputError if the spec has a fingerprint and this host's model has another. */
export async function openBaseModel(
  spec: Omit<PolicySpec, "fingerprint"> & Partial<PolicySpec>,
): Promise<BaseModel> {
  if (spec.folder === undefined) return itemModel(spec.config, spec.catalogue);
  const base = await (await pretrained()).openPretrained(spec.folder);
  if (spec.fingerprint !== undefined && spec.fingerprint !== base.fingerprint) {
    throw new InputError(
      `${spec.folder} holds a different base model from the one that this run started with.`,
    );
  }
  return base;
}

function itemModel({ model, reward, rollout }: Config, items: readonly string[]): BaseModel {
  const longest = reward.slate_cap + reward.rank_cap + 2;
  if (rollout.max_tokens < longest) {
    throw new InputError(
      `rollout.max_tokens is ${rollout.max_tokens}, but the item model's answer needs ${longest}.`,
    );
  }
  const catalogue = new Catalogue(items, model.max_history);
  const architecture = itemArchitecture(model, catalogue.vocabulary);
  const fingerprint = createHash("sha256").update(JSON.stringify([architecture, items])).digest("hex");
  return { architecture, catalogue, fingerprint, codec: (config) => new ItemCodec(catalogue, config) };
}

/** Tokenizers and templates are loaded only by runs that need them. */
function pretrained(): Promise<typeof import("./language/folder.ts")> {
  return import("./language/folder.ts");
}
