import type { ImportContext, PrepareSettings } from "../settings.ts";
import type { SourceFile } from "../sources.ts";
import { filled } from "../tables/cells.ts";
import type { Columns } from "../tables/columns.ts";
import { MAX_ID_LENGTH } from "../tables/ids.ts";
import type { Row } from "../tables/row.ts";
import { RowCount } from "../tables/row_count.ts";
import { openTable } from "../tables/table.ts";
import { TimeReader } from "../tables/times.ts";
import { type Log, tooMany } from "./log.ts";

/** One row of MIND's `behaviors.tsv`. Users and items are numbers of a {@link Log}. */
export interface Impression {
  readonly user: number;
  readonly time: number;
  readonly history: readonly number[];
  /** Distinct, in the order of the file. */
  readonly shown: readonly number[];
  readonly clicked: readonly number[];
}

const MAX_IMPRESSIONS = 4_000_000;

const COLUMNS: Columns<"user" | "time" | "history" | "shown"> = {
  user: { names: ["userid", "user"], required: true, position: 2 },
  time: { names: ["time", "timestamp"], required: true, position: 3 },
  history: { names: ["history", "clickhistory"], required: true, position: 4 },
  shown: { names: ["impressions", "impression"], required: true, position: 5 },
};

const withoutLabel = (entry: string): string => entry.slice(0, -2);

/** The impressions that can be learned from. Their users and items are numbered in `log`. */
export async function readImpressions(
  files: readonly SourceFile[],
  log: Log,
  context: ImportContext,
): Promise<Impression[]> {
  const { settings, summary } = context;
  const impressions: Impression[] = [];
  const times = new TimeReader(settings.dateOrder ?? "mdy", settings.zone);
  const numbered = (ids: readonly string[]): number[] => ids.map((id) => log.items.numberOf(id));
  const distinct = (entries: string[]): number[] => [...new Set(numbered(entries.map(withoutLabel)))];
  /** A user's history is the same in all their rows, and is held once. */
  const histories = new Map<number, readonly number[]>();
  for (const file of files) {
    await using table = await openTable(file, COLUMNS, context);
    const count = new RowCount(file.path, summary);
    const add = ({ cells, place }: Row): void => {
      const { index } = table;
      const name = count.id(cells[index.user], place);
      if (name === undefined) return;
      const [written, earlier, listed] = [index.time, index.history, index.shown].map((at) =>
        filled(cells[at])
      );
      const time = times.read(written, impressions.length, place);
      if (Number.isNaN(time)) return count.fault("a time that cannot be read", place, written);
      const [ids, entries] = [earlier, listed].map((cell): string[] => cell.match(/\S+/g) ?? []);
      const long = [...ids, ...entries].find((id) => id.length > MAX_ID_LENGTH);
      if (long) return count.fault(`an id of over ${MAX_ID_LENGTH} characters`, place, long);
      const labelled = entries.filter((entry) => /.-[01]$/.test(entry));
      if (labelled.length === 0) return summary.skip("impressions without labels", place);
      if (labelled.length < entries.length) {
        return count.fault("impressions that cannot be read", place, listed);
      }
      const clicks = entries.filter((entry) => entry.endsWith("1"));
      const flaw = skipReason(ids.length, clicks.length, settings);
      if (flaw) return summary.skip(flaw, place);
      const [user, history] = [log.users.numberOf(name), numbered(ids)];
      if (histories.get(user)?.join() !== history.join()) histories.set(user, history);
      impressions.push({
        user,
        time,
        history: histories.get(user) ?? history,
        shown: distinct(entries),
        clicked: distinct(clicks),
      });
    };
    for await (const rows of table.batches) {
      for (const row of rows) if (count.admits(row)) add(row);
      if (impressions.length > MAX_IMPRESSIONS) throw tooMany(file.path, MAX_IMPRESSIONS, "impressions");
    }
    count.finish("impressions");
  }
  // With the order of dates given, no time is revised. This refuses a mix of dates and counters.
  times.correctAmbiguous(new Float64Array());
  return impressions;
}

function skipReason(
  history: number,
  clicks: number,
  { poolSize, minHistory = 0 }: PrepareSettings,
): string | undefined {
  if (clicks === 0) return "impressions without a click";
  if (clicks >= poolSize) return "impressions whose clicks fill the pool (see --pool-size)";
  if (history < minHistory) return `histories shorter than ${minHistory}`;
}
