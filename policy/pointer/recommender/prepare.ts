/** Trains the recommender, and has it describe a run's examples for the pointer. */
import { copyFile, cp } from "node:fs/promises";
import { join } from "node:path";
import { InputError } from "../../../base/errors.ts";
import { subsample } from "../../../base/lists.ts";
import { openBackend } from "../../../compute/open.ts";
import { tally } from "../../../ranking/baselines/ranker.ts";
import type { Ordered } from "../../../ranking/baselines/slates.ts";
import { type Example, isAnswerable } from "../../../ranking/example.ts";
import { COMPLETED_LENGTH } from "../../../ranking/metrics.ts";
import { RARE_ROWS } from "../../../ranking/report.ts";
import type { Prepared, RankerRow, Round, Run } from "../../kind.ts";
import type { Spec } from "../../spec.ts";
import { itemEncoder } from "../encode.ts";
import { type Blend, blendOf, type Signal } from "./blend.ts";
import { reduceTitles, type Titles } from "./catalogue.ts";
import { countItems } from "./counts.ts";
import { itemText, withoutPool } from "./examples.ts";
import { RECOMMENDER, RecommenderFolder } from "./files.ts";
import { ROUNDS, type ScorerRound, type TrainingPlan } from "./plan.ts";
import { Recommender } from "./recommender.ts";

/** A policy learns both kinds of pool, so that it can answer both. The kind that is not tested gets this share. */
const OTHER_KIND_SHARE = 0.25;
/** In the report's rows, popularity breaks the many ties of counts, and of words. */
const TIE_BREAK = 1e-4;

export async function prepareRecommender(run: Run, plan: TrainingPlan): Promise<Prepared> {
  const { spec: { config }, dataset, signal, owned } = run;
  const folder = await pretrainScorer(run, plan);
  const backend = owned.use(await openBackend({ backend: "cpu", threads: config.compute.threads }));
  const [catalogue, encoder] = [await folder.readItems(), await itemEncoder(run)];
  const open = async (round: ScorerRound): Promise<Recommender> => {
    const counts = countItems(catalogue, plan.sequences[round]);
    if (round === "all") await folder.writeCounts(counts);
    const weights = await folder.readScorer(round);
    return await Recommender.open(backend, {
      catalogue,
      counts,
      weights,
      settings: config.model,
      encoder,
      signal,
    });
  };
  const tested = (examples: readonly Example[]): readonly Example[] =>
    plan.retrieves ? examples.map(withoutPool) : examples;

  return await run.encoding(async (onProgress) => {
    const { validation } = plan;
    const total = plan.train.length + validation.length;
    onProgress(0, total);
    using heldOut = await open("held-out");
    const train = await fitAndEncode(heldOut, plan);
    await folder.writeBlends(heldOut.blends);
    onProgress(plan.train.length, total);

    const recommender = owned.use(await open("all"));
    recommender.blends = heldOut.blends;
    const splits = {
      train,
      validation: await recommender.encode(tested(validation)),
      test: dataset.test,
      encode: (batch: readonly Example[]) => recommender.encode(tested(batch)),
    };
    return {
      ...splits,
      notes: describeData(plan, train),
      rows: recommenderRows(recommender, run.spec, plan.retrieves),
      isRare: rareIn(plan),
      save: (dir) => cp(folder.dir, join(dir, RECOMMENDER), { recursive: true }),
    };
  });
}

/** Fills the run's `recommender/` with the items, and with the scorer after each round. */
async function pretrainScorer(run: Run, plan: TrainingPlan): Promise<RecommenderFolder> {
  const { pretrained } = run;
  const folder = new RecommenderFolder(
    await run.keepFiles(async (dir) =>
      pretrained
        ? await cp(join(pretrained, RECOMMENDER), dir, { recursive: true })
        : await new RecommenderFolder(dir).writeItems(plan.items, await titlesOf(run, plan))
    ),
  );
  if (pretrained) return folder;
  const rounds = ROUNDS.map((name): Round => {
    const { batches, ...length } = plan.scorer[name];
    return { name, ...length, batchAt: (index) => batches.at(index).map(windowExample) };
  });
  const files = await run.pretrainRounds(rounds, plan.validation.map(withoutPool));
  for (const [index, name] of ROUNDS.entries()) await copyFile(files[index], folder.scorerPath(name));
  return folder;
}

/** A window of a user's sequence, in the form in which examples travel to the learner. */
function windowExample(window: readonly string[]): Example {
  return { id: "", task: "recommendation", history: window, query: "", candidates: [], relevant: new Map() };
}

/** With an encoder, every item's text as a vector. A run that goes on keeps the earlier one's axes, as its scorer needs. */
async function titlesOf(run: Run, { items }: TrainingPlan): Promise<Titles | undefined> {
  const encoder = await itemEncoder(run);
  if (!encoder) return undefined;
  const encodings = await encoder.encode(items.map((item) => [itemText(item)]));
  const cut = encodings.filter(({ truncated }) => truncated).length;
  if (cut > 0) run.notice(`The encoder cut the text of ${cut} items to ${encoder.maxTokens} tokens.`);
  const { earlier } = run.spec;
  const folder = earlier === undefined ? undefined : new RecommenderFolder(join(earlier, RECOMMENDER));
  const before = await folder?.readItems();
  return reduceTitles(encodings.map(({ vector }) => vector), before?.titles?.projection);
}

/** Fits the recommender's blends to the held-out users' examples, and gives the pointer's training examples. */
async function fitAndEncode(
  recommender: Recommender,
  { train: examples, retrieves }: TrainingPlan,
): Promise<Example[]> {
  const pooled = examples.filter(({ candidates }) => candidates.length > 0);
  const unpooled = examples.map(withoutPool);
  const retrieved = await recommender.fitBlend(await recommender.retrieve(unpooled));
  recommender.blends = {
    retrieved,
    given: pooled.length > 0 ? await recommender.fitBlend(pooled) : retrieved,
  };

  const [main, other] = retrieves ? [unpooled, pooled] : [pooled, unpooled];
  const train = (await recommender.encode(main)).filter(isAnswerable);
  const added = await recommender.encode(subsample(other, Math.floor(OTHER_KIND_SHARE * train.length)));
  if (train.length > 0) return [...train, ...added.filter(isAnswerable)];
  throw new InputError(
    "No pool of the held-out users' examples holds a relevant item, so the pointer has nothing to learn from. " +
      "Give more training examples, or raise model.pool_size.",
  );
}

function describeData(
  { items, retrieves }: TrainingPlan,
  train: readonly Example[],
): string[] {
  const retrieval = `Pools were retrieved from all ${items.length} items.`;
  return [
    `The scorer and the counts learned from all users, and the pointer from ${train.length} examples of held-out ones.`,
    ...retrieves ? [retrieval] : [],
  ];
}

function rareIn({ sequences }: TrainingPlan): (example: Example) => boolean {
  const rows = tally(sequences.all.values().flatMap(({ items }) => items));
  return ({ relevant }) => relevant.keys().every((id) => (rows.get(id) ?? 0) < RARE_ROWS);
}

function alone(wanted: Signal): Blend {
  return blendOf((signal) => signal === wanted ? 1 : signal === "popularity" ? TIE_BREAK : 0);
}

function inPoolOrder(examples: readonly Example[]): Ordered[] {
  return examples.map(({ candidates }) => ({ ranking: candidates.map(({ id }) => id) }));
}

/** The recommender's own rows. Over the whole catalogue each retrieves for itself, and two replace the usual baselines. */
function recommenderRows(
  recommender: Recommender,
  { config, base }: Spec,
  retrieves: boolean,
): RankerRow[] {
  const size = Math.max(config.reward.slate_cap, COMPLETED_LENGTH);
  const row = (name: string, blend: Blend): RankerRow =>
    retrieves
      ? { name, order: inPoolOrder, retrieve: (examples) => recommender.retrieve(examples, size, blend) }
      : {
        name,
        order: async (examples) => (await recommender.rank(examples, blend)).map((ranking) => ({ ranking })),
      };
  const learned = [...base ? [row("titles", alone("title_recent"))] : [], row("scorer", alone("scorer"))];
  return retrieves
    ? [
      row("popularity", alone("popularity")),
      row("co-occurrence", alone("cooccurrence_recent")),
      ...learned,
      { name: "input-order", order: inPoolOrder },
    ]
    : [...learned, row("blend", recommender.blends.given)];
}
