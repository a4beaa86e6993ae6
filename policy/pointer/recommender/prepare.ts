/** Trains the first stage of recommendation, and has it describe a run's examples for the pointer. */
import { copyFile, cp } from "node:fs/promises";
import { join } from "node:path";
import { InputError } from "../../../base/errors.ts";
import { range, subsample } from "../../../base/lists.ts";
import { openBackend } from "../../../compute/open.ts";
import { tally } from "../../../ranking/baselines/ranker.ts";
import { type Example, isAnswerable } from "../../../ranking/example.ts";
import { RARE_ROWS } from "../../../ranking/report.ts";
import type { Prepared, Round, Run } from "../../kind.ts";
import { textEncoder } from "../encode.ts";
import { countItems } from "./counts.ts";
import { itemText, windowExample, withoutPool } from "./examples.ts";
import { RECOMMENDER, RecommenderFolder } from "./files.ts";
import { ItemStage } from "./item_stage.ts";
import type { LogPlan } from "./log_plan.ts";
import { firstStageRows } from "./rows.ts";
import type { ScorerKind } from "./scorer_plan.ts";
import { reduceTitles, type Titles } from "./titles.ts";

/** A policy learns both kinds of pool, so that it can answer both. The kind that is not tested gets this share. */
const OTHER_KIND_SHARE = 0.25;

const ROUNDS = ["held-out", "all"] as const;

export async function prepareRecommender(run: Run, log: LogPlan): Promise<Prepared> {
  const { spec: { config }, dataset, signal, owned } = run;
  const folder = await pretrainScorer(run, log);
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

  return await run.encoding(async (onProgress) => {
    const { validation } = log;
    const total = log.train.length + validation.length + dataset.test.length;
    onProgress(0, total);
    using heldOut = await open("held-out");
    const train = await fitAndEncode(heldOut, log);
    await folder.writeBlends(heldOut.blends);
    onProgress(log.train.length, total);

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
      rows: firstStageRows(stage, run.spec, log.retrieves),
      rare: rareExamples(log, splits.test),
      save: (dir) => cp(folder.dir, join(dir, RECOMMENDER), { recursive: true }),
    };
  });
}

/** Fills the run's `recommender/` with the items, and with the scorer after each round. */
async function pretrainScorer(run: Run, log: LogPlan): Promise<RecommenderFolder> {
  const { pretrained } = run;
  const folder = new RecommenderFolder(
    await run.keepFiles(async (dir) =>
      pretrained
        ? await cp(join(pretrained, RECOMMENDER), dir, { recursive: true })
        : await new RecommenderFolder(dir).writeItems(log.items, await titlesOf(run, log))
    ),
  );
  if (pretrained) return folder;
  const rounds = ROUNDS.map((name): Round => {
    const { batches, ...length } = log.scorer[name];
    return { name, ...length, batchAt: (index) => batches.at(index).map(windowExample) };
  });
  const files = await run.pretrainRounds(rounds, log.validation.map(withoutPool));
  for (const [index, name] of ROUNDS.entries()) await copyFile(files[index], folder.scorerPath(name));
  return folder;
}

/** With an encoder, every item's text as a vector. A run that goes on keeps the earlier one's axes, as its scorer needs. */
async function titlesOf(run: Run, { items }: LogPlan): Promise<Titles | undefined> {
  const encoder = await textEncoder(run);
  if (!encoder) return undefined;
  const encodings = await encoder.encode(items.map((item) => [itemText(item)]));
  const cut = encodings.filter(({ truncated }) => truncated).length;
  if (cut > 0) {
    run.notice(`The encoder cut the text of ${cut} items to ${encoder.maxTokens} tokens.`);
  }
  const { earlier } = run.spec;
  const before = earlier === undefined
    ? undefined
    : await new RecommenderFolder(join(earlier, RECOMMENDER)).readItems();
  return reduceTitles(encodings.map(({ vector }) => vector), before?.catalogue.titles?.projection);
}

/** Fits the stage's blends to the held-out users' examples, and gives the pointer's training examples. */
async function fitAndEncode(stage: ItemStage, { train: examples, retrieves }: LogPlan): Promise<Example[]> {
  const pooled = examples.filter(({ candidates }) => candidates.length > 0);
  const unpooled = examples.map(withoutPool);
  const retrieved = await stage.fitBlend(await stage.retrieve(unpooled));
  stage.blends = { retrieved, given: pooled.length > 0 ? await stage.fitBlend(pooled) : retrieved };

  const [main, other] = retrieves ? [unpooled, pooled] : [pooled, unpooled];
  const train = (await stage.encode(main)).filter(isAnswerable);
  const added = await stage.encode(subsample(other, Math.floor(OTHER_KIND_SHARE * train.length)));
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

function rareExamples({ sequences }: LogPlan, test: readonly Example[]): number[] {
  const rows = tally(sequences.all.values().flatMap(({ items }) => items));
  return range(test.length).filter((at) =>
    test[at].relevant.keys().every((id) => (rows.get(id) ?? 0) < RARE_ROWS)
  );
}
