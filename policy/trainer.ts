import type { Example } from "../ranking/example.ts";
import { Gradients } from "./autodiff/gradients.ts";
import { Pass } from "./autodiff/pass.ts";
import type { Group, ScoredGroup } from "./group.ts";
import { PointerLosses } from "./pointer/losses.ts";
import { PointerPolicy } from "./pointer/policy.ts";
import type { Policy } from "./policy.ts";
import { AdamW } from "./training/adamw.ts";
import type { Loss, StageLosses } from "./training/stage_losses.ts";
import { StageState } from "./training/state.ts";
import { TransformerLosses } from "./training/transformer_losses.ts";
import { TransformerPolicy } from "./transformer_policy.ts";

export type Stage = "pretrain" | "warm-start" | "rl";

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

/** Trains a policy. A step's result depends only on its arguments and on the state that `saveState` writes. */
export class Trainer implements Disposable {
  readonly #losses: StageLosses;
  #state: StageState | undefined;

  constructor(private readonly policy: Policy) {
    this.#losses = lossesOf(policy);
  }

  /** Starts a stage from the present weights, with a fresh optimizer. */
  async begin(stage: Stage): Promise<void> {
    const { config: { warm_start, train, lora }, trainable } = this.policy;
    const needsReference = stage === "warm-start"
      ? warm_start.target === "scorer"
      : stage === "rl" && train.beta > 0 && lora.rank === 0;
    this[Symbol.dispose]();
    this.#state = new StageState(
      await AdamW.start(trainable),
      needsReference ? await trainable.copy() : undefined,
    );
  }

  pretrain(examples: readonly Example[], { seed, learningRate }: SupervisedStep): Promise<Update> {
    return this.#step(this.#losses.pretrain(examples, { seed, training: true }), learningRate);
  }

  async warmStart(examples: readonly Example[], { seed, learningRate }: SupervisedStep): Promise<Update> {
    const options = { seed, training: true, reference: this.#state?.reference };
    return this.#step(await this.#losses.warmStart(examples, options), learningRate);
  }

  /** A supervised stage's loss, without dropout and without a step. */
  async validationLoss(stage: Stage, examples: readonly Example[], seed: number): Promise<number> {
    const options = { seed, training: false, reference: this.#state?.reference };
    const loss = await this.#losses[stage === "pretrain" ? "pretrain" : "warmStart"](examples, options);
    return (await loss.compute(new Pass(this.policy.backend))).loss ?? 0;
  }

  /** One step of F-GRPO, or of GRPO. */
  async reinforce(
    groups: readonly ScoredGroup[],
    { learningRate }: { learningRate: number },
  ): Promise<Update> {
    return this.#step(await this.#losses.reinforce(groups, this.#state?.reference), learningRate);
  }

  /** The loss that {@link reinforce} would descend, and its gradient by weight. Nothing is updated. */
  async gradients(
    groups: readonly ScoredGroup[],
  ): Promise<{ loss: number; gradients: Record<string, Float32Array> }> {
    const { trainable } = this.policy;
    using found = new Gradients(Object.values(trainable.parts));
    const objective = await this.#losses.reinforce(groups, this.#state?.reference);
    const { loss = 0 } = await objective.compute(this.#pass(found));
    const gradients: Record<string, Float32Array> = {};
    for (const name of trainable.shapes.keys()) {
      gradients[name] = await trainable.read(name, (part) => found.of(part));
    }
    return { loss, gradients };
  }

  /** The learner's log-probability of each token, by group and completion, under the sampler's temperature and mask. */
  logProbs(groups: readonly Group[]): Promise<Float32Array[][]> {
    return this.#losses.logProbs(groups);
  }

  saveState(dir: string): Promise<void> {
    return this.#stage.save(dir, this.policy);
  }

  async loadState(dir: string): Promise<void> {
    const state = await StageState.load(dir, this.policy);
    this[Symbol.dispose]();
    this.#state = state;
  }

  get #stage(): StageState {
    if (!this.#state) throw new Error("No stage has begun.");
    return this.#state;
  }

  #pass(gradients: Gradients): Pass {
    return new Pass(
      this.policy.backend,
      gradients,
      this.policy.config.learner.activation_megabytes * 2 ** 20,
    );
  }

  async #step(objective: Loss, learningRate: number): Promise<Update> {
    const { trainable, config } = this.policy;
    using gradients = new Gradients(Object.values(trainable.parts));
    const { loss = 0, kl = 0, clipped = 0 } = await objective.compute(this.#pass(gradients));
    const gradientNorm = await this.#stage.optimizer.step(
      trainable,
      gradients,
      learningRate,
      config.optimizer,
    );
    const { tokens } = objective;
    return { loss, gradientNorm, applied: Number.isFinite(gradientNorm), tokens, kl, clipped };
  }

  [Symbol.dispose](): void {
    this.#state?.[Symbol.dispose]();
    this.#state = undefined;
  }
}

function lossesOf(policy: Policy): StageLosses {
  if (policy instanceof TransformerPolicy) return new TransformerLosses(policy);
  if (policy instanceof PointerPolicy) return new PointerLosses(policy);
  throw new Error("This kind of policy cannot be trained.");
}
