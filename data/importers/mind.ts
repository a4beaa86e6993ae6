/** MIND, in which each row is an impression: the news that a user was shown at one time, and which they clicked. */
import { relative } from "node:path";
import { InputError } from "../../base/errors.ts";
import { mapValues, sum } from "../../base/lists.ts";
import { Random } from "../../base/random.ts";
import type { Example, UserSequence } from "../../ranking/example.ts";
import { bySplitName, requireAllSplits } from "../divide.ts";
import { recommendation } from "../examples.ts";
import { type Impression, readImpressions } from "../logs/impressions.ts";
import { listItems, nameItems } from "../logs/item_names.ts";
import { type ItemTable, readItemTable } from "../logs/item_table.ts";
import { Log } from "../logs/log.ts";
import { NONE } from "../logs/roles.ts";
import { LONG_HISTORY, type PrepareSettings } from "../settings.ts";
import {
  fileAt,
  filesBeside,
  headOf,
  lacking,
  requireRereadable,
  type Source,
  type SourceFile,
} from "../sources.ts";
import { mapSplits, quotas, SPLITS, type Splits, splitSizes } from "../splits.ts";
import { type Importer, IMPRESSIONS } from "./logs.ts";

const NEWS_COLUMNS = { category: 2, subcategory: 3, abstract: 5 };

const NEWS: ItemTable = {
  columns: {
    item: { names: ["newsid", "id"], required: true, position: 1 },
    title: { names: ["title"], required: true, position: 4 },
  },
  describe(columns) {
    const named = new Map(Object.entries(columns).map(([name, value]) => [name.toLowerCase(), value]));
    return mapValues(NEWS_COLUMNS, (number, name) => named.get(name) ?? columns[number]);
  },
};

export const importMind: Importer = async (source, context) => {
  const { settings, summary } = context;
  if (settings.title !== undefined && settings.title !== NONE) {
    throw new InputError(
      `--title takes only ${NONE} for mind, whose titles have a fixed column. Leave it out.`,
    );
  }
  const files = source.isSingleFile
    ? source.files
    : source.files.filter(({ name }) => name === "behaviors.tsv");
  if (files.length === 0) throw lacking(source, "behaviors.tsv");
  const log = new Log();
  // The published splits are folders with files of the same names.
  const named = bySplitName(
    files.map((file) => ({ ...file, name: relative(source.path, file.path).toLowerCase() })),
  );
  const published = mapSplits((): Impression[] => []);
  for (const split of SPLITS) published[split] = await readImpressions(named[split], log, context);
  const splits = splitByTime(published, settings);
  requireAllSplits(splits, source.path, "impressions with a click, at different times,", summary);
  const news = await findNews(source, settings);
  for (const file of news) {
    await readItemTable(
      { ...file, quoting: file.name === "news.tsv" ? "none" : undefined },
      log,
      context,
      NEWS,
    );
  }
  if (news.length === 0) {
    summary.note("there is no news.tsv, so the news go by their ids (see --items)");
  }
  const names = nameItems(log);
  const places = placeClicks(splits);
  const most = quotas(places.size, settings);
  const examples = mapSplits(function* (split) {
    const random = new Random(settings.seed, "impressions", split);
    for (const impression of random.sample(splits[split], most[split])) {
      const id = `${log.users.ids[impression.user]}:${places.get(impression)}`;
      yield toExample(id, impression, names, settings, random);
    }
  });
  return {
    ...examples,
    sequences: sequencesOf(splits.train, log.users.ids, names),
    items: listItems(log, names, { goesByIds: settings.title === NONE }),
  };
};

/** Whether a source looks like MIND, for a hint when another kind has refused it. */
export function holdsImpressions({ path, files }: Source): Promise<boolean> {
  return requireRereadable(path)
    .then(async () => files.length > 0 && IMPRESSIONS.test(await headOf(files[0])))
    .catch(() => false);
}

async function findNews(source: Source, { items }: PrepareSettings): Promise<SourceFile[]> {
  if (items !== undefined) return [fileAt(items)];
  const { files } = source.isSingleFile ? await filesBeside(source.path) : source;
  return files.filter(({ name }) => name === "news.tsv");
}

/** A published held-out part gives validation and then test, and a single file gives all three. Oldest first. */
function splitByTime(published: Splits<Impression[]>, { sizes }: PrepareSettings): Splits<Impression[]> {
  const inOrder = (impressions: Impression[]): Impression[] => impressions.sort((a, b) => a.time - b.time);
  /** Splits off about the last `count`. Impressions of one moment stay together. */
  const cut = (impressions: Impression[], count: number): [Impression[], Impression[]] => {
    const start = impressions.at(-Math.max(1, count))?.time ?? 0;
    return [impressions.filter(({ time }) => time < start), impressions.filter(({ time }) => time >= start)];
  };
  const heldOut = inOrder([...published.validation, ...published.test]);
  if (published.train.length > 0 && heldOut.length > 0) {
    const share = Math.min(heldOut.length - 1, Math.round(heldOut.length * sizes[2] / sum(sizes.slice(1))));
    const [validation, test] = cut(heldOut, share);
    return { train: inOrder(published.train), validation, test };
  }
  const all = inOrder([...published.train, ...heldOut]);
  const shares = splitSizes(all.length, sizes);
  const [earlier, test] = cut(all, shares.test);
  const [train, validation] = cut(earlier, shares.validation);
  return { train, validation, test };
}

/** The place of each impression's first click, from 1, among its user's history and then clicks. */
function placeClicks(splits: Splits<Impression[]>): Map<Impression, number> {
  const lengths = new Map<number, number>();
  return new Map(
    SPLITS.flatMap((split) => splits[split]).map((impression) => {
      const before = lengths.get(impression.user) ?? impression.history.length;
      lengths.set(impression.user, before + impression.clicked.length);
      return [impression, before + 1];
    }),
  );
}

function* sequencesOf(
  train: readonly Impression[],
  users: readonly string[],
  names: readonly string[],
): Generator<UserSequence> {
  for (const [user, impressions] of Map.groupBy(train, ({ user }) => user)) {
    const items = [...impressions[0].history, ...impressions.flatMap(({ clicked }) => clicked)];
    yield { user: users[user], items: items.map((item) => names[item]) };
  }
}

function toExample(
  id: string,
  { history, shown, clicked }: Impression,
  names: readonly string[],
  { maxHistory = LONG_HISTORY, poolSize }: PrepareSettings,
  random: Random,
): Example {
  const passed = shown.filter((item) => !clicked.includes(item));
  const kept = new Set([...clicked, ...random.sample(passed, poolSize - clicked.length)]);
  const named = (items: readonly number[]): string[] => items.map((item) => names[item]);
  const pool = shown.filter((item) => kept.has(item));
  return recommendation(id, named(history.slice(-maxHistory)), named(pool), named(clicked));
}
