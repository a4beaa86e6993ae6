/** Trains the first stage of recommendation, and has it describe a run's examples for the pointer. */
import { cp } from "node:fs/promises";
import { join } from "node:path";
import { InputError } from "../../base/errors.ts";
import { spread } from "../../base/lists.ts";
import { openBackend } from "../../compute/open.ts";
import { countItems } from "../../policy/pointer/recommender/counts.ts";
import { withoutPool } from "../../policy/pointer/recommender/examples.ts";
import { RECOMMENDER } from "../../policy/pointer/recommender/files.ts";
import { ItemStage } from "../../policy/pointer/recommender/item_stage.ts";
import type { ScorerKind } from "../../policy/pointer/recommender/scorer_plan.ts";
import { type Example, isAnswerable } from "../../ranking/example.ts";
import { textEncoder } from "../encode.ts";
import type { Prepared, Run } from "../run.ts";
import type { LogPlan } from "./plan.ts";
import { pretrainScorer } from "./pretrain.ts";
import { firstStageRows } from "./rows.ts";

/** A policy learns both kinds of pool, so that it can answer both. The kind that is not tested gets this share. */
const OTHER_KIND_SHARE = 0.25;

/** @param owned Takes the recommender, which the test needs again. */
export async function prepareRecommendation(
  run: Run,
  log: LogPlan,
  owned: AsyncDisposableStack,
): Promise<Prepared> {
  const { plan: { config, dataset, identity: { startFrom } }, learner, progress, signal } = run;
  const folder = await pretrainScorer(run, log);
  if (startFrom?.stage === "rl") {
    progress.chosen["warm-start"] ??= { weights: await learner.keep(startFrom.model), step: 0 };
  }

  const backend = owned.use(await openBackend({ backend: "cpu", threads: config.compute.threads }));
  const [items, encoder] = [await folder.readItems(), await textEncoder(run)];
  const open = async (kind: ScorerKind): Promise<ItemStage> => {
    const counts = countItems(items.catalogue, log.sequences[kind]);
    if (kind === "all") await folder.writeCounts(counts);
    const scorer = await folder.readScorer(kind);
    return await ItemStage.open(backend, { items, counts, scorer, model: config.model, encoder, signal });
  };
  const tested = (examples: readonly Example[]): readonly Example[] =>
    log.retrieves ? examples.map(withoutPool) : examples;

  return await progress.encoding(async (onProgress) => {
    const { validation } = log;
    const total = log.examples.length + validation.length + dataset.test.length;
    onProgress(0, total);
    using heldOut = await open("held-out");
    const train = await fitAndEncode(heldOut, log);
    await folder.writeBlends(heldOut.blends);
    onProgress(log.examples.length, total);

    const stage = owned.use(await open("all"));
    stage.blends = heldOut.blends;
    const splits = {
      train,
      validation: await stage.encode(tested(validation)),
      test: await stage.encode(tested(dataset.test)),
    };
    return {
      ...splits,
      notes: describeData(log, train, splits.test),
      rows: firstStageRows(stage, run, log, splits),
      save: (dir) => cp(folder.dir, join(dir, RECOMMENDER), { recursive: true }),
    };
  });
}

/** Fits the stage's blends to the held-out users' examples, and gives the pointer's training examples. */
async function fitAndEncode(stage: ItemStage, { examples, retrieves }: LogPlan): Promise<Example[]> {
  const pooled = examples.filter(({ candidates }) => candidates.length > 0);
  const unpooled = examples.map(withoutPool);
  const retrieved = await stage.fitBlend(await stage.retrieve(unpooled));
  stage.blends = { retrieved, given: pooled.length > 0 ? await stage.fitBlend(pooled) : retrieved };

  const [main, other] = retrieves ? [unpooled, pooled] : [pooled, unpooled];
  const train = (await stage.encode(main)).filter(isAnswerable);
  const added = await stage.encode(spread(other, Math.floor(OTHER_KIND_SHARE * train.length)));
  if (train.length > 0) return [...train, ...added.filter(isAnswerable)];
  throw new InputError(
    "No pool of the held-out users' examples holds a relevant item, so the pointer has nothing to learn from. " +
      "Give more training examples, or raise model.pool_size.",
  );
}

function describeData(
  { items, retrieves }: LogPlan,
  train: readonly Example[],
  test: readonly Example[],
): string[] {
  const found = test.filter(isAnswerable).length;
  const retrieval =
    `Pools were retrieved from all ${items.length} items. ${found} of the test's hold a relevant item.`;
  return [
    `The scorer and the counts learned from all users, and the pointer from ${train.length} examples of held-out ones.`,
    ...retrieves ? [retrieval] : [],
  ];
}
