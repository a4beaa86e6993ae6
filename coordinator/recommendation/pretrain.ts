/** Fills a run's `recommender/` with the items and the scorer, in two rounds of pretraining. */
import { existsSync } from "node:fs";
import { copyFile, cp } from "node:fs/promises";
import { join } from "node:path";
import { weightsFile } from "../../actors/setup.ts";
import { deriveSeed } from "../../base/random.ts";
import { itemText, windowExample, withoutPool } from "../../policy/pointer/recommender/examples.ts";
import { RECOMMENDER, RecommenderFolder } from "../../policy/pointer/recommender/files.ts";
import type { ScorerKind } from "../../policy/pointer/recommender/scorer_plan.ts";
import { reduceTitles, type Titles } from "../../policy/pointer/recommender/titles.ts";
import { learningRateAt } from "../../policy/training/learning_rate.ts";
import type { Metrics } from "../../ranking/metrics.ts";
import { textEncoder } from "../encode.ts";
import type { Run } from "../run.ts";
import { writeFolder } from "../storage/checkpoints.ts";
import type { Choice } from "../storage/state.ts";
import type { LogPlan } from "./plan.ts";

export async function pretrainScorer(run: Run, log: LogPlan): Promise<RecommenderFolder> {
  const { plan: { identity: { startFrom } }, paths, progress: { chosen } } = run;
  if (!existsSync(paths.recommender)) {
    await writeFolder(
      paths,
      paths.recommender,
      async (dir) =>
        startFrom
          ? await cp(join(startFrom.model, RECOMMENDER), dir, { recursive: true })
          : await new RecommenderFolder(dir).writeItems(log.items, await titlesOf(run, log)),
    );
  }
  const folder = new RecommenderFolder(paths.recommender);
  if (startFrom) return folder;

  const heldOut = chosen["held-out"] ??= await round(run, log, "held-out");
  const rounds = { "held-out": heldOut, "all": chosen.all ??= await round(run, log, "all", heldOut) };
  for (const kind of ["held-out", "all"] as const) {
    await copyFile(join(paths.weights, weightsFile(rounds[kind].weights.checksum)), folder.scorerPath(kind));
  }
  return folder;
}

/**
 * What is left of one round, which goes on from `before`. It keeps its last weights. Its validation loss is only shown,
 * since that rises with overconfidence while the rankings still improve.
 */
async function round(run: Run, log: LogPlan, kind: ScorerKind, before?: Choice): Promise<Choice> {
  const { plan: { config }, learner, progress } = run;
  const { batches, steps, validateEvery } = log.scorer[kind];
  const validation = log.validation.map(withoutPool);
  const validate = async (): Promise<Metrics> => ({ loss: await learner.validationLoss(validation) });
  const first = before?.step ?? 0;
  const done = progress.state.position.step - first;

  if (done === 0) await learner.begin("pretrain", before?.weights, first);
  await progress.catchUp("pretrain", validate, { choose: false });
  for (let index = done; index < steps; index++) {
    const batch = {
      stage: "pretrain",
      step: first + index + 1,
      examples: batches.at(index).map(windowExample),
      seed: deriveSeed(config.seed, "pretrain", first + index + 1),
      learningRate: learningRateAt(index, steps, config.pretrain.learning_rate, config.optimizer),
    } as const;
    const isDue = (index + 1) % validateEvery === 0 || index + 1 === steps;
    await progress.record({ batch, update: await learner.step(batch) }, isDue ? validate : undefined, {
      choose: false,
    });
  }
  return { weights: await learner.keep(), step: first + steps };
}

/** With an encoder, every item's text as a vector. A run that goes on keeps the earlier one's axes, as its scorer needs. */
async function titlesOf(run: Run, { items }: LogPlan): Promise<Titles | undefined> {
  const encoder = await textEncoder(run);
  if (!encoder) return undefined;
  const encodings = await encoder.encode(items.map((item) => [itemText(item)]));
  const cut = encodings.filter(({ truncated }) => truncated).length;
  if (cut > 0) {
    run.progress.notice(`The encoder cut the text of ${cut} items to ${encoder.maxTokens} tokens.`);
  }
  const { earlier } = run.plan.spec;
  const before = earlier === undefined
    ? undefined
    : await new RecommenderFolder(join(earlier, RECOMMENDER)).readItems();
  return reduceTitles(encodings.map(({ vector }) => vector), before?.catalogue.titles?.projection);
}
