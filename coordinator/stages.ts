import type { Prepared, WeightsRef } from "../policy/kind.ts";
import type { Example } from "../ranking/example.ts";
import { withWeakLabels } from "../ranking/gold_answers.ts";
import { evaluate, type Metrics } from "../ranking/metrics.ts";
import { offerTo } from "./preparation.ts";
import type { ActiveRun } from "./run.ts";
import { firstStageWeights } from "./safeguards.ts";
import { withoutFlatGroups } from "./step/resampling.ts";
import { scoreStep } from "./step/scoring.ts";
import { openTeacher } from "./step/teacher.ts";

/** Encoding and pretraining, which are up to the kind of policy. The later stages are the same for all. */
export async function prepare(run: ActiveRun): Promise<Prepared> {
  const { plan: { kind, outline, identity: { startFrom } }, learner, progress } = run;
  if (startFrom?.stage === "rl") {
    progress.chosen["warm-start"] ??= { weights: await learner.keep(startFrom.model), step: 0 };
  }
  return await kind.prepare(offerTo(run), outline);
}

/** Supervised completions, which teach the format. Validation loss chooses the weights. */
export async function warmStart(
  { plan: { config, steps }, learner, progress }: ActiveRun,
  data: Prepared,
): Promise<void> {
  if (steps["warm-start"] === 0) return;
  await using owned = new AsyncDisposableStack();
  const { teacher } = config.warm_start;
  const teach = teacher ? await openTeacher(teacher, config, owned) : undefined;
  let validation: readonly Example[] | undefined;
  const validate = async (): Promise<Metrics> => ({
    loss: await learner.validationLoss(
      validation ??= await teach?.(data.validation) ?? withWeakLabels(data.validation),
    ),
  });

  if (progress.enter("warm-start")) await learner.begin("warm-start", data.weights);
  await progress.catchUp("warm-start", validate);
  for (const batch of progress.remaining("warm-start", teach ? data.train : withWeakLabels(data.train))) {
    const examples = await teach?.(batch.examples) ?? batch.examples;
    await progress.record({ batch, update: await learner.step({ ...batch, examples }) }, validate);
  }
}

/** F-GRPO or GRPO. Validation chooses among its weights and, as a rule, those that it starts from and the first stage's. */
export async function reinforce(run: ActiveRun, data: Prepared): Promise<void> {
  const { plan, learner, rollouts, rewards, progress } = run;
  const { chosen } = progress;
  const { train, validation } = data;
  const measure = async (name: string, weights: WeightsRef): Promise<Metrics> =>
    evaluate(
      validation,
      await rewards.reward(validation, await rollouts.predict(`validation ${name}`, weights, validation)),
    );
  const validate = (step: number): Promise<Metrics> => measure(`at rl step ${step}`, learner.weights(step));

  if (progress.enter("rl")) {
    await learner.begin("rl", chosen["warm-start"]?.weights ?? data.weights);
    if (!chosen["warm-start"]) chosen.start = { weights: data.weights ?? await learner.keep(), step: 0 };
    await progress.validate(validate);
  }
  await progress.catchUp("rl", validate);
  for await (const sampled of rollouts.sample(progress.remaining("rl", train))) {
    const scored = await withoutFlatGroups(
      await scoreStep(sampled, rewards),
      train,
      plan,
      async (batch) => scoreStep(await rollouts.sampleBatch(batch), rewards),
    );
    const update = await learner.reinforce(scored);
    await progress.record({ batch: sampled.batch, update, scored }, validate);
    // Sampling may have run ahead.
    if (progress.hasStalled) break;
  }

  const weights = chosen.rl && plan.config.validation.keep_start &&
    await firstStageWeights(run, data, chosen.rl.weights);
  if (!weights) return;
  const score = (await measure("of the first stage", weights))[rewards.choosingMetric];
  if (score > chosen.rl!.score!) chosen["first-stage"] = { weights, step: 0, score };
}
