import type { Example } from "../ranking/example.ts";
import { evaluate, type Metrics } from "../ranking/metrics.ts";
import { encodePassages } from "./encode.ts";
import { countingRows, policyRow, scorerRow } from "./report/rows.ts";
import type { Prepared, Run } from "./run.ts";
import { withoutFlatGroups } from "./step/resampling.ts";

/** All that comes before the warm start. It depends on the kind of policy; the later stages do not. */
export async function prepare(run: Run, owned: AsyncDisposableStack): Promise<Prepared> {
  const { log, spec, dataset } = run.plan;
  // Only this kind of run loads TensorFlow.js into the coordinator.
  if (log) {
    return await (await import("./recommendation/first_stage.ts")).prepareRecommendation(run, log, owned);
  }
  return await pretrain(
    run,
    spec.pointer ? await encodePassages(run) : { ...dataset, notes: [], rows: countingRows(run) },
  );
}

/**
 * For the item model or a language model, next-item prediction. For the pointer on evidence, each passage's relevance
 * by itself; validation loss then chooses the weights.
 */
async function pretrain(run: Run, data: Prepared): Promise<Prepared> {
  const { plan: { config, spec, steps, identity: { startFrom } }, learner, progress } = run;
  const validate = async (): Promise<Metrics> => ({ loss: await learner.validationLoss(data.validation) });

  if (progress.enter("pretrain")) await learner.begin("pretrain");
  await progress.catchUp("pretrain", validate);
  for (const batch of progress.remaining("pretrain", data.train)) {
    await progress.record({ batch, update: await learner.step(batch) }, spec.pointer && validate);
  }
  const handedOn = startFrom?.stage === "rl" ? "warm-start" : "pretrain";
  const { weights } = progress.chosen[handedOn] ??= {
    weights: await learner.keep(startFrom?.model),
    step: steps.pretrain,
  };
  if (handedOn !== "pretrain") return data;

  // Only a language model knows anything before it is trained. Another gets that row only if it would have none.
  const isLanguage = config.model.policy === "language";
  const needsZeroShotRow = isLanguage || steps["warm-start"] + steps.rl === 0;
  const own = steps.pretrain > 0 && !isLanguage
    ? [scorerRow(run, data, spec.pointer ? "pointwise" : "scorer", weights)]
    : needsZeroShotRow
    ? [policyRow(run, data, "zero-shot", weights)]
    : [];
  return { ...data, rows: [...data.rows, ...own], weights: spec.pointer && weights };
}

/** Supervised completions, which teach the format. Validation loss chooses the weights. */
export async function warmStart(
  { plan: { config, steps }, learner, progress }: Run,
  data: Prepared,
): Promise<void> {
  if (steps["warm-start"] === 0) return;
  await using owned = new AsyncDisposableStack();
  const { teacher } = config.warm_start;
  const teach = teacher
    ? await (await import("./teacher.ts")).openTeacher(teacher, config, owned)
    : undefined;
  let validation: readonly Example[] | undefined;
  const validate = async (): Promise<Metrics> => ({
    loss: await learner.validationLoss(validation ??= await teach?.(data.validation) ?? data.validation),
  });

  if (progress.enter("warm-start")) await learner.begin("warm-start", data.weights);
  await progress.catchUp("warm-start", validate);
  for (const batch of progress.remaining("warm-start", data.train)) {
    const examples = await teach?.(batch.examples) ?? batch.examples;
    await progress.record({ batch, update: await learner.step({ ...batch, examples }) }, validate);
  }
}

/** F-GRPO or GRPO. `validation.metric` chooses the weights, as a rule with those that it starts from as a candidate. */
export async function reinforce(
  { plan, learner, rollouts, score, progress }: Run,
  data: Prepared,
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

  if (progress.enter("rl")) {
    await learner.begin("rl", progress.chosen["warm-start"]?.weights ?? data.weights);
    await progress.validate(validate);
  }
  await progress.catchUp("rl", validate);
  for await (const sampled of rollouts.sample(progress.remaining("rl", train))) {
    const scored = await withoutFlatGroups(
      await score(sampled),
      train,
      plan,
      (batch) => rollouts.sampleBatch(batch).then(score),
    );
    const update = await learner.reinforce(scored);
    await progress.record({ batch: sampled.batch, update, scored }, validate);
  }
}
