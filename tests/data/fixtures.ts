import { join } from "node:path";
import { Random } from "../../base/random.ts";
import { loadDataset } from "../../data/dataset.ts";
import { prepare, type Prepared } from "../../data/prepare.ts";
import type { PrepareOptions } from "../../data/settings.ts";
import { mapSplits, type Splits } from "../../data/splits.ts";
import { scratch } from "../support/scratch.ts";

export interface Written<Candidate = string> {
  id: string;
  history: string[];
  query: string;
  candidates: Candidate[];
  relevant: string[];
  answers?: string[];
}

/** Runs `prepare`, and reads what it wrote without the project's readers. */
export async function prepared<Candidate = string>(
  kind: string,
  source: string,
  options: PrepareOptions = {},
) {
  using out = scratch();
  const summary: Prepared = await prepare(kind, source, out.path("out"), options, () => {});
  const splits: Splits<Written<Candidate>[]> = mapSplits((split) =>
    Deno.readTextFileSync(join(summary.dir, `${split}.jsonl`)).trimEnd().split("\n").map((line) =>
      JSON.parse(line)
    )
  );
  const skipped = Object.fromEntries(summary.skipped.map(({ reason, count }) => [reason, count]));
  return { splits, all: Object.values(splits).flat(), skipped, notes: summary.notes };
}

/** Runs `prepare` on `source` among the given files, and loads the folder as a run does. */
export async function loadPrepared(
  kind: string,
  source: string,
  contents: Record<string, string>,
  options: PrepareOptions = {},
) {
  using files = scratch();
  for (const [name, text] of Object.entries(contents)) files.write(text, `in/${name}`);
  const items = options.items && files.path(`in/${options.items}`);
  const summary = await prepare(kind, files.path(`in/${source}`), files.path("out"), { ...options, items });
  return { ...await loadDataset({ dir: summary.dir }), summary };
}

export interface Event {
  user: string;
  item: number;
  rating: number;
  /** Unix seconds, on the hour. */
  time: number;
}

export const titleOf = (item: number) => item % 7 === 0 ? `Café, the "${item}th"` : `Film ${item}`;

/** A log in no order. No user meets an item twice, and items with high numbers appear only late. */
export function inventEvents({ users = 20, each = 8, items = 80, hours = 8000, seed = 0 } = {}): Event[] {
  const random = new Random(seed);
  const events = new Map<string, Event>();
  while (events.size < users * each) {
    const [user, hour] = [String(1 + random.below(users)), random.below(hours)];
    const item = 1 + random.below(Math.ceil(items * (0.6 + 0.4 * hour / hours)));
    events.set(`${user} ${item}`, {
      user,
      item,
      rating: 1 + random.below(9) / 2,
      time: 1_704_067_200 + 3600 * hour,
    });
  }
  return [...events.values()];
}

export function table(rows: readonly (readonly unknown[])[], separator = ",") {
  const cell = (text: string) =>
    text.includes(separator) || text.includes('"') ? `"${text.replaceAll('"', '""')}"` : text;
  return rows.map((row) => row.map(String).map(cell).join(separator) + "\n").join("");
}

export function logOf(events: readonly Event[]) {
  return "user,item,rating,timestamp\n" +
    table(events.map((e) => [e.user, titleOf(e.item), e.rating, e.time]));
}

export function movielensFiles(events: readonly Event[], items = 80) {
  const movies = Array.from({ length: items }, (_, at) => [at + 1, `${titleOf(at + 1)} (1995)`, "Drama|War"]);
  const ratings = events.map((e) => [e.user, e.item, e.rating, e.time]);
  return {
    movies,
    ratings,
    latest: {
      "ratings.csv": "userId,movieId,rating,timestamp\n" + table(ratings),
      "movies.csv": "movieId,title,genres\n" + table(movies),
    },
  };
}
