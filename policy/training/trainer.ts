import { mean, range, sum } from "../../base/lists.ts";
import type { Example } from "../../ranking/example.ts";
import { withSequenceRatios } from "../../ranking/method.ts";
import type { TrainingStage } from "../../ranking/stages.ts";
import type { Group, ScoredGroup } from "../group.ts";
import { Gradients } from "../nn/autodiff/gradients.ts";
import type { Policy } from "../policy.ts";
import { Pretrainer, type SupervisedStep, type Update } from "./pretrainer.ts";
import type { Loss, StageLosses } from "./stage_losses.ts";

/** Trains a policy, one stage after another. */
export class Trainer extends Pretrainer<Policy> {
  constructor(policy: Policy, private readonly losses: StageLosses = policy.losses()) {
    super(policy, policy.config, losses);
  }

  async warmStart(examples: readonly Example[], { seed, learningRate }: SupervisedStep): Promise<Update> {
    const options = { seed, training: true, reference: this.reference };
    return this.step(await this.losses.warmStart(examples, options), learningRate);
  }

  override async validationLoss(
    stage: TrainingStage,
    examples: readonly Example[],
    seed: number,
  ): Promise<number> {
    if (stage === "pretrain") return super.validationLoss(stage, examples, seed);
    const options = { seed, training: false, reference: this.reference };
    return this.measure(await this.losses.warmStart(examples, options));
  }

  /** One step of F-GRPO, or of GRPO. Of several updates on its groups, it gives the mean figures. */
  async reinforce(
    groups: readonly ScoredGroup[],
    { learningRate }: { learningRate: number },
  ): Promise<Update> {
    const updates: Update[] = [];
    for (const _ of range(this.config.train.updates)) {
      updates.push(await this.step(await this.#policyLoss(groups), learningRate));
    }
    const [loss, gradientNorm, kl, clipped] = (["loss", "gradientNorm", "kl", "clipped"] as const)
      .map((name) => mean(updates.map((update) => update[name])));
    const tokens = sum(updates.map(({ tokens }) => tokens));
    return { loss, gradientNorm, kl, clipped, tokens, applied: updates.every(({ applied }) => applied) };
  }

  /** The loss that {@link reinforce} would descend, and its gradient by weight. Nothing is updated. */
  async gradients(
    groups: readonly ScoredGroup[],
  ): Promise<{ loss: number; gradients: Record<string, Float32Array> }> {
    const { trainable } = this.model;
    using found = new Gradients(Object.values(trainable.parts));
    const objective = await this.#policyLoss(groups);
    const { loss = 0 } = await objective.compute(this.tape(found));
    const gradients: Record<string, Float32Array> = {};
    for (const name of trainable.shapes.keys()) {
      gradients[name] = await trainable.read(name, (part) => found.of(part));
    }
    return { loss, gradients };
  }

  /** The learner's log-probability of each token, by group and completion, under the sampler's temperature and mask. */
  logProbs(groups: readonly Group[]): Promise<Float32Array[][]> {
    return this.losses.logProbs(groups);
  }

  async #policyLoss(groups: readonly ScoredGroup[]): Promise<Loss> {
    const { train } = this.config;
    if (train.ratio === "token") return await this.losses.reinforce(groups, this.reference);
    const present = await this.logProbs(groups);
    const shifted = groups.map((group, index) => ({
      ...group,
      completions: group.completions.map((one, at) => withSequenceRatios(one, present[index][at], train)),
    }));
    return await this.losses.reinforce(shifted, this.reference);
  }
}
