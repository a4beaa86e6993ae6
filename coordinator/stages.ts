import { mapSplits, SPLITS, type Splits } from "../data/splits.ts";
import { describeCuts, encodeEvidence } from "../policy/evidence/encodings.ts";
import { openEncoder } from "../policy/pointer/spec.ts";
import type { Example } from "../ranking/example.ts";
import { evaluate, type Metrics } from "../ranking/metrics.ts";
import { encodeTexts } from "./encode.ts";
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

/** A run's examples as the policy trains on them. */
export interface Data extends Splits<readonly Example[]> {
  /** What was cut on the way. */
  readonly notes: readonly string[];
}

/** A frozen encoder reads every passage once, so that no later step has to. Other policies have nothing to do here. */
export async function encode({ plan, rollouts, progress }: Run): Promise<Data> {
  const { dataset, config, spec: { pointer } } = plan;
  if (!pointer?.encoder) return dataset;
  const folder = await openEncoder(pointer.encoder);
  const maxTokens = Math.min(config.model.encoder_tokens ?? Infinity, folder.maxTokens);
  const all = await progress.encoding((onProgress) =>
    encodeEvidence(
      SPLITS.flatMap((split) => dataset[split]),
      folder.kind,
      (inputs) => encodeTexts(inputs, { folder, maxTokens, rollouts, onProgress }),
    )
  );
  const cuts = describeCuts(all, maxTokens);
  cuts.forEach((note) => progress.notice(note));
  return {
    ...mapSplits((split) => all.splice(0, dataset[split].length)),
    notes: [...dataset.notes, ...cuts],
  };
}

/**
 * Next-item prediction, which stands in for a language model's pretraining. For the pointer on evidence, the relevance
 * of each passage by itself, where validation loss chooses the weights.
 */
export async function pretrain({ plan, learner, progress }: Run, data: Data): Promise<void> {
  const validate = async (): Promise<Metrics> => ({ loss: await learner.validationLoss(data.validation) });

  if (progress.enter("pretrain")) await learner.begin("pretrain");
  for (const batch of progress.remaining("pretrain", data.train)) {
    await progress.record({ batch, update: await learner.step(batch) }, plan.spec.pointer && validate);
  }
  const { startFrom } = plan.identity;
  const handedOn = startFrom?.stage === "rl" ? "warm-start" : "pretrain";
  progress.chosen[handedOn] ??= { weights: await learner.keep(startFrom?.model), step: plan.steps.pretrain };
}

/** Supervised completions, which teach the format. Validation loss chooses the weights. */
export async function warmStart({ plan, learner, progress }: Run, data: Data): Promise<void> {
  const validate = async (): Promise<Metrics> => ({ loss: await learner.validationLoss(data.validation) });

  const start = plan.spec.pointer && progress.chosen.pretrain?.weights;
  if (progress.enter("warm-start")) await learner.begin("warm-start", start);
  for (const batch of progress.remaining("warm-start", data.train)) {
    await progress.record({ batch, update: await learner.step(batch) }, validate);
  }
}

/** F-GRPO or GRPO. `validation.metric` chooses the weights, as a rule with those that it starts from as a candidate. */
export async function reinforce(
  { plan, learner, rollouts, score, progress }: Run,
  data: Data,
): Promise<void> {
  const { train, validation } = data;
  const validate = async (step: number): Promise<Metrics> => {
    const answers = await rollouts.predict(
      `validation at rl step ${step}`,
      learner.weights(step),
      validation,
    );
    return evaluate(validation, await plan.reward(validation, answers));
  };

  const { chosen } = progress;
  if (progress.enter("rl")) {
    await learner.begin("rl", (chosen["warm-start"] ?? (plan.spec.pointer && chosen.pretrain))?.weights);
    await progress.validate(validate);
  }
  for await (const sampled of rollouts.sample(progress.remaining("rl", train))) {
    const scored = await score(sampled);
    const update = await learner.reinforce(scored);
    await progress.record({ batch: sampled.batch, update, scored }, validate);
  }
}
