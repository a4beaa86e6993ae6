import type { Example } from "../../ranking/example.ts";
import type { TrainingStage } from "../../ranking/stages.ts";
import type { Group, ScoredGroup } from "../group.ts";
import { Gradients } from "../nn/autodiff/gradients.ts";
import { Tape } from "../nn/autodiff/tape.ts";
import type { Policy } from "../policy.ts";
import type { StageLosses } from "./stage_losses.ts";
import { type Pretrainer, StageOptimizer, type SupervisedStep, type Update } from "./stage_optimizer.ts";

/** Trains a policy, one stage after another. */
export class Trainer extends StageOptimizer<Policy> implements Pretrainer {
  readonly #losses: StageLosses;

  constructor(policy: Policy) {
    super(policy, policy.config);
    this.#losses = policy.losses();
  }

  /** Starts a stage from the present weights, with a fresh optimizer. */
  begin(stage: TrainingStage): Promise<void> {
    const { warm_start, train } = this.config;
    const keepReference = stage === "warm-start"
      ? warm_start.target === "scorer"
      : stage === "rl" && train.beta > 0;
    return this.start({ keepReference });
  }

  pretrain(examples: readonly Example[], { seed, learningRate }: SupervisedStep): Promise<Update> {
    return this.step(this.#losses.pretrain(examples, { seed, training: true }), learningRate);
  }

  async warmStart(examples: readonly Example[], { seed, learningRate }: SupervisedStep): Promise<Update> {
    const options = { seed, training: true, reference: this.reference };
    return this.step(await this.#losses.warmStart(examples, options), learningRate);
  }

  /** A supervised stage's loss, without dropout and without a step. */
  async validationLoss(stage: TrainingStage, examples: readonly Example[], seed: number): Promise<number> {
    const options = { seed, training: false, reference: this.reference };
    const loss = await this.#losses[stage === "pretrain" ? "pretrain" : "warmStart"](examples, options);
    return (await loss.compute(new Tape(this.model.backend))).loss ?? 0;
  }

  /** One step of F-GRPO, or of GRPO. */
  async reinforce(
    groups: readonly ScoredGroup[],
    { learningRate }: { learningRate: number },
  ): Promise<Update> {
    return this.step(await this.#losses.reinforce(groups, this.reference), learningRate);
  }

  /** The loss that {@link reinforce} would descend, and its gradient by weight. Nothing is updated. */
  async gradients(
    groups: readonly ScoredGroup[],
  ): Promise<{ loss: number; gradients: Record<string, Float32Array> }> {
    const { trainable } = this.model;
    using found = new Gradients(Object.values(trainable.parts));
    const objective = await this.#losses.reinforce(groups, this.reference);
    const { loss = 0 } = await objective.compute(this.tape(found));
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
}
