import type { Config } from "../configs/config.ts";
import type { Format } from "../configs/schema/prompt.ts";
import type { Example } from "../ranking/example.ts";
import type { Group } from "./group.ts";
import { writeModelFolder } from "./model_folder.ts";
import { Model } from "./nn/model.ts";
import type { Parameters } from "./nn/parameters.ts";
import type { PolicySpec } from "./spec.ts";

export interface GreedyOptions {
  /** Default: the config's. */
  readonly format?: Format;
  /** A pool that is retrieved has at least this many items, if the catalogue does. */
  readonly minPoolSize?: number;
}

/** A model that writes completions. */
export abstract class Policy extends Model {
  protected constructor(readonly spec: PolicySpec, trainable: Parameters) {
    super(trainable);
  }

  /** How many examples it decodes greedily as one batch. */
  abstract readonly batchSize: number;

  /** A group for each prompt. The result depends only on the list and the weights. */
  abstract sample(prompts: readonly { readonly example: Example; readonly seed: number }[]): Promise<Group[]>;

  /** The likeliest completion of each example, token by token, as a group of one. */
  abstract greedy(examples: readonly Example[], options?: GreedyOptions): Promise<Group[]>;

  /**
   * How much the model prefers each candidate, given what {@link greedy} wrote; higher is better. It orders the
   * candidates that the answer leaves out. The pointer policy gives the log-odds that a candidate is relevant.
   * @param options Those that `greedy` was given.
   */
  abstract preferences(groups: readonly Group[], options?: { format?: Format }): Promise<Float32Array[]>;

  /** A score for each candidate from what pretraining taught, with no completion written. */
  abstract scorePools(examples: readonly Example[]): Promise<Float32Array[]>;

  /** How many distinct items of the history and the pool it has never met. */
  abstract unknownItems(example: Example): number;

  /** Whether it fills an empty pool from its whole catalogue. The groups that it gives then hold that pool. */
  get retrieves(): boolean {
    return false;
  }

  get config(): Config {
    return this.spec.config;
  }

  /** Writes a folder that `loadPolicy` opens. */
  save(dir: string): Promise<void> {
    return writeModelFolder(dir, this.spec, this.trainable.lazy());
  }
}
