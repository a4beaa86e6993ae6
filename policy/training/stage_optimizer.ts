import type { Config } from "../../configs/config.ts";
import type { Example } from "../../ranking/example.ts";
import type { TrainingStage } from "../../ranking/stages.ts";
import { Gradients } from "../nn/autodiff/gradients.ts";
import { Tape } from "../nn/autodiff/tape.ts";
import type { Model } from "../nn/model.ts";
import type { Parameters } from "../nn/parameters.ts";
import { AdamW } from "./adamw.ts";
import type { Loss } from "./stage_losses.ts";
import { StageState } from "./state.ts";

/** What one step did. */
export interface Update {
  readonly loss: number;
  /** Before clipping. */
  readonly gradientNorm: number;
  /** False if the gradient was not finite, and the weights were left alone. */
  readonly applied: boolean;
  /** The prompt and completion tokens that were computed. */
  readonly tokens: number;
  /** The KL estimate; 0 unless `train.beta` is set. */
  readonly kl: number;
  /** The share of trained tokens whose ratio lay outside the clipping range. */
  readonly clipped: number;
}

export interface SupervisedStep {
  readonly seed: number;
  readonly learningRate: number;
}

/** What the learner needs of whatever it pretrains. */
export interface Pretrainer extends StageOptimizer<Model> {
  begin(stage: TrainingStage): Promise<void>;
  pretrain(examples: readonly Example[], step: SupervisedStep): Promise<Update>;
  validationLoss(stage: TrainingStage, examples: readonly Example[], seed: number): Promise<number>;
}

/** Descends losses on a model. A step's result depends only on its arguments and on what `saveState` writes. */
export class StageOptimizer<M extends Model> implements Disposable {
  #state: StageState | undefined;

  constructor(readonly model: M, protected readonly config: Config) {}

  saveState(dir: string): Promise<void> {
    return this.#stage.save(dir, this.model);
  }

  async loadState(dir: string): Promise<void> {
    const state = await StageState.load(dir, this.model);
    this[Symbol.dispose]();
    this.#state = state;
  }

  [Symbol.dispose](): void {
    this.#state?.[Symbol.dispose]();
    this.#state = undefined;
  }

  /** Starts a stage from the present weights, with a fresh optimizer and, if asked, a copy of those weights. */
  protected async start({ keepReference = false } = {}): Promise<void> {
    const { trainable } = this.model;
    this[Symbol.dispose]();
    this.#state = new StageState(
      await AdamW.start(trainable),
      keepReference ? await trainable.copy() : undefined,
    );
  }

  /** The weights as the stage found them, if it keeps them. */
  protected get reference(): Parameters | undefined {
    return this.#state?.reference;
  }

  protected async step({ compute, tokens }: Loss, learningRate: number): Promise<Update> {
    const { trainable } = this.model;
    using gradients = new Gradients(Object.values(trainable.parts));
    const { loss = 0, kl = 0, clipped = 0 } = await compute(this.tape(gradients));
    const gradientNorm = await this.#stage.optimizer.step(
      trainable,
      gradients,
      learningRate,
      this.config.optimizer,
    );
    return { loss, gradientNorm, applied: Number.isFinite(gradientNorm), tokens, kl, clipped };
  }

  protected tape(gradients: Gradients): Tape {
    return new Tape(this.model.backend, gradients, this.config.learner.activation_megabytes * 2 ** 20);
  }

  get #stage(): StageState {
    if (!this.#state) throw new Error("No stage has begun.");
    return this.#state;
  }
}
