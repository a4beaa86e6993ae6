import { range } from "../../base/lists.ts";
import { deriveSeed, Random } from "../../base/random.ts";
import type { Config } from "../../configs/config.ts";
import type { PolicyKind } from "../../policy/kind.ts";
import { learningRateAt, openEndedRateAt } from "../../policy/training/learning_rate.ts";
import type { Example } from "../../ranking/example.ts";
import type { TrainingStage } from "../../ranking/stages.ts";

/** What `steps = "auto"` comes to: some epochs, within bounds. Validation ends RL, as a rule long before its bound. */
const AUTO_STEPS = {
  "pretrain": { epochs: 2, least: 100, most: 1000 },
  "warm-start": { epochs: 8, least: 300, most: 2000 },
  "rl": { epochs: 0, least: 4000, most: 4000 },
} as const;

/** One step's work. It follows from the config, the data, the stage and the step alone. */
export interface Batch {
  readonly stage: TrainingStage;
  /** From 1 within the stage. */
  readonly step: number;
  readonly examples: readonly Example[];
  readonly seed: number;
  readonly learningRate: number;
}

/** A stage's steps. Each epoch takes every example once, in an order of its own; its last batch may be short. */
export class Schedule {
  readonly stage: TrainingStage;
  readonly steps: number;
  readonly #config: Config;
  readonly #examples: readonly Example[];
  readonly #batchSize: number;
  readonly #stepsPerEpoch: number;
  readonly #peakRate: number;

  /** @param planned The number of steps, if that is known. Default: what the config comes to. */
  constructor(stage: TrainingStage, config: Config, examples: readonly Example[], planned?: number) {
    const { steps, batch_size, learning_rate } = {
      "pretrain": config.pretrain,
      "warm-start": config.warm_start,
      "rl": { ...config.train, batch_size: config.train.prompts_per_step },
    }[stage];
    this.stage = stage;
    this.#config = config;
    this.#examples = examples;
    this.#batchSize = batch_size;
    this.#stepsPerEpoch = Math.ceil(examples.length / batch_size);
    this.#peakRate = learning_rate;
    const { epochs, least, most } = AUTO_STEPS[stage];
    const auto = Math.min(most, Math.max(least, epochs * this.#stepsPerEpoch));
    this.steps = planned ?? (steps === "epoch" ? this.#stepsPerEpoch : steps === "auto" ? auto : steps);
  }

  /** The batches that follow the first `done`. */
  *after(done: number): Generator<Batch> {
    const { stage, steps } = this;
    const { seed, optimizer, train } = this.#config;
    let order: number[] | undefined;
    for (let index = done; index < steps; index++) {
      const epoch = Math.floor(index / this.#stepsPerEpoch);
      const start = index % this.#stepsPerEpoch * this.#batchSize;
      if (!order || start === 0) {
        order = new Random(seed, stage, "epoch", epoch).shuffled(range(this.#examples.length));
      }
      yield {
        stage,
        step: index + 1,
        examples: order.slice(start, start + this.#batchSize).map((position) => this.#examples[position]),
        seed: deriveSeed(seed, stage, index + 1),
        learningRate: stage === "rl" && train.steps === "auto"
          ? openEndedRateAt(index, this.#peakRate, optimizer)
          : learningRateAt(index, steps, this.#peakRate, optimizer),
      };
    }
  }
}

export function augmented(batch: Batch, { augment }: PolicyKind, config: Config): Batch {
  return augment ? { ...batch, examples: augment(batch.examples, batch.seed, config) } : batch;
}
