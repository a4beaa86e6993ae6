import { evaluate, type Metrics } from "../ranking/metrics.ts";
import type { LearnerClient } from "./learner_client.ts";
import type { Plan } from "./plan.ts";
import type { Progress } from "./progress.ts";
import type { Rollouts, Sampled } from "./rollouts.ts";
import type { Scored } from "./scoring.ts";

/** What the stages work with. `progress` may start anywhere; a stage does only what is left of it. */
export interface Run {
  readonly plan: Plan;
  readonly learner: LearnerClient;
  readonly rollouts: Rollouts;
  readonly progress: Progress;
  readonly score: (sampled: Sampled) => Promise<Scored>;
}

/** Next-item prediction, which stands in for a language model's pretraining. */
export async function pretrain({ plan, learner, progress }: Run): Promise<void> {
  if (progress.enter("pretrain")) await learner.begin("pretrain");
  for (const batch of progress.remaining("pretrain")) {
    await progress.record({ batch, update: await learner.step(batch) });
  }
  const { startFrom } = plan.identity;
  const handedOn = startFrom?.stage === "rl" ? "warm-start" : "pretrain";
  progress.chosen[handedOn] ??= { weights: await learner.keep(startFrom?.model), step: plan.steps.pretrain };
}

/** Supervised completions, which teach the format. Validation loss chooses the weights. */
export async function warmStart({ learner, progress }: Run): Promise<void> {
  const validate = async (): Promise<Metrics> => ({ loss: await learner.validationLoss() });

  if (progress.enter("warm-start")) await learner.begin("warm-start");
  for (const batch of progress.remaining("warm-start")) {
    await progress.record({ batch, update: await learner.step(batch) }, validate);
  }
}

/** F-GRPO or GRPO. Validation NDCG@5 chooses the weights, as a rule with those that it starts from as a candidate. */
export async function reinforce({ plan, learner, rollouts, score, progress }: Run): Promise<void> {
  const { validation } = plan.dataset;
  const validate = async (step: number): Promise<Metrics> =>
    evaluate(
      validation,
      await rollouts.predict(`validation at rl step ${step}`, learner.weights(step), validation),
    );

  if (progress.enter("rl")) {
    await learner.begin("rl", progress.chosen["warm-start"]?.weights);
    await progress.validate(validate);
  }
  for await (const sampled of rollouts.sample(progress.remaining("rl"))) {
    const scored = await score(sampled);
    const update = await learner.reinforce(scored);
    await progress.record({ batch: sampled.batch, update, scored }, validate);
  }
}
