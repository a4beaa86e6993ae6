import type { Config } from "../../configs/config.ts";
import type { Example } from "../../ranking/example.ts";
import type { TrainingStage } from "../../ranking/stages.ts";
import { Gradients } from "../nn/autodiff/gradients.ts";
import { Tape } from "../nn/autodiff/tape.ts";
import type { Model } from "../nn/model.ts";
import type { Parameters } from "../nn/parameters.ts";
import { AdamW } from "./adamw.ts";
import type { Loss, StageLosses } from "./stage_losses.ts";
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

/** Trains a model on its pretraining loss. A step's result depends only on its arguments and on what `saveState` writes. */
export class Pretrainer<M extends Model = Model> implements Disposable {
  #state: StageState | undefined;

  constructor(
    readonly model: M,
    protected readonly config: Config,
    private readonly pretraining: Pick<StageLosses, "pretrain">,
  ) {}

  /** Starts a stage from the present weights, with a fresh optimizer and, if its loss needs one, a copy of them. */
  async begin(stage: TrainingStage): Promise<void> {
    const { model: { trainable }, config: { warm_start, train } } = this;
    const hasReference = stage === "warm-start"
      ? warm_start.target === "scorer"
      : stage === "rl" && train.beta > 0;
    this[Symbol.dispose]();
    this.#state = new StageState(
      await AdamW.start(trainable),
      hasReference ? await trainable.copy() : undefined,
    );
  }

  pretrain(examples: readonly Example[], { seed, learningRate }: SupervisedStep): Promise<Update> {
    return this.step(this.pretraining.pretrain(examples, { seed, training: true }), learningRate);
  }

  /** A supervised stage's loss, without dropout and without a step. */
  validationLoss(_stage: TrainingStage, examples: readonly Example[], seed: number): Promise<number> {
    return this.measure(this.pretraining.pretrain(examples, { seed, training: false }));
  }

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

  /** The weights at the start of the stage, if it keeps them. */
  protected get reference(): Parameters | undefined {
    return this.#state?.reference;
  }

  protected async step({ compute, tokens }: Loss, learningRate: number): Promise<Update> {
    const { model: { trainable }, config } = this;
    using gradients = new Gradients(Object.values(trainable.parts));
    const { loss = 0, kl = 0, clipped = 0 } = await compute(this.tape(gradients));
    const gradientNorm = await this.#stage.optimizer.step(
      trainable,
      gradients,
      learningRate,
      config.optimizer,
    );
    return { loss, gradientNorm, applied: Number.isFinite(gradientNorm), tokens, kl, clipped };
  }

  protected async measure({ compute }: Loss): Promise<number> {
    return (await compute(new Tape(this.model.backend))).loss ?? 0;
  }

  protected tape(gradients: Gradients): Tape {
    return new Tape(this.model.backend, gradients, this.config.learner.activation_megabytes * 2 ** 20);
  }

  get #stage(): StageState {
    if (!this.#state) throw new Error("No stage has begun.");
    return this.#state;
  }
}
