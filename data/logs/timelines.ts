import { range } from "../../base/lists.ts";
import { Random } from "../../base/random.ts";
import type { Summary } from "../summary.ts";
import type { Log } from "./log.ts";

/** Each user's interactions, oldest first, one user after another. Users are in the order of their ids. */
export interface Timelines {
  readonly users: readonly string[];
  /** User `u` has the positions from `starts[u]` up to `starts[u + 1]`. */
  readonly starts: Int32Array;
  readonly item: Int32Array;
  readonly time: Float64Array;
  /** 1 where an item is in one basket with the item before it. Without baskets, each item is its own. */
  readonly continuesBasket: Uint8Array;
}

/** The first position of the basket that `position` is in. */
export function basketStart({ continuesBasket }: Timelines, position: number): number {
  while (continuesBasket[position]) position--;
  return position;
}

/** The position after the last of that basket. */
export function basketEnd({ continuesBasket }: Timelines, position: number): number {
  while (continuesBasket[position + 1]) position++;
  return position + 1;
}

export interface TimelineOptions {
  readonly keepRepeats: boolean;
  /**
   * A seed with which to shuffle interactions of the same moment. Without it they keep the order of the file,
   * which in a file sorted by item would teach a model that ids go up.
   */
  readonly shuffleTies?: number;
  /** What makes rows one basket: the same id in the log's column of baskets, or the same moment. */
  readonly baskets?: "id" | "time";
  /** Whether an item is to be kept. */
  readonly isKnown: (item: number) => boolean;
}

export function toTimelines(log: Log, options: TimelineOptions, summary: Summary): Timelines {
  const { ids } = log.users;
  const order = range(ids.length).sort((a, b) => ids[a] < ids[b] ? -1 : 1);
  const rowsOf = groupRows(log);
  const basketOf = options.baskets && gatherBaskets(log, rowsOf, options.baskets);
  const compare = byTime(log, rowsOf, options.shuffleTies !== undefined, basketOf);
  const random = new Random(options.shuffleTies ?? 0, "ties");
  const starts = new Int32Array(ids.length + 1);
  const item = new Int32Array(log.length);
  const time = new Float64Array(log.length);
  const continuesBasket = new Uint8Array(log.length);
  /** The latest position of each item so far. */
  const latest = new Int32Array(log.items.ids.length).fill(-1);
  let end = 0;
  for (const [place, user] of order.entries()) {
    const rows = rowsOf(user).sort(compare);
    if (options.shuffleTies !== undefined) shuffleTies(rows, log, random);
    let [basket, opening] = [-1, end];
    for (const row of rows) {
      if (basket !== (basketOf?.[row] ?? row)) [basket, opening] = [basketOf?.[row] ?? row, end];
      const earlier = latest[log.item[row]];
      if (!options.isKnown(log.item[row])) summary.skip("rows whose item has no title");
      else if (earlier >= starts[place] && !options.keepRepeats) {
        summary.skip("repeats of an item by the same user");
      } else if (earlier >= (basketOf ? opening : starts[place]) && time[earlier] === log.time[row]) {
        summary.skip("duplicate rows");
      } else {
        latest[log.item[row]] = end;
        continuesBasket[end] = Number(end > opening);
        item[end] = log.item[row];
        time[end++] = log.time[row];
      }
    }
    starts[place + 1] = end;
  }
  return {
    users: order.map((user) => ids[user]),
    starts,
    item: item.subarray(0, end),
    time: time.subarray(0, end),
    continuesBasket: continuesBasket.subarray(0, end),
  };
}

/** The rows of each user, in the order of the file, by a counting sort. */
function groupRows(log: Log): (user: number) => Int32Array {
  const starts = new Int32Array(log.users.ids.length + 1);
  for (let row = 0; row < log.length; row++) starts[log.user[row] + 1]++;
  for (let user = 1; user < starts.length; user++) starts[user] += starts[user - 1];
  const next = starts.slice();
  const rows = new Int32Array(log.length);
  for (let row = 0; row < log.length; row++) rows[next[log.user[row]]++] = row;
  return (user) => rows.subarray(starts[user], starts[user + 1]);
}

/** The first row of each row's basket. All rows of a basket get its earliest time, so that no split cuts it. */
function gatherBaskets(log: Log, rowsOf: (user: number) => Int32Array, by: "id" | "time"): Int32Array {
  const { time } = log;
  const keys = by === "id" ? log.basket : time;
  const basketOf = new Int32Array(log.length);
  for (const user of log.users.ids.keys()) {
    const firstRows = new Map<number, number>();
    for (const row of rowsOf(user)) {
      const first = basketOf[row] = firstRows.get(keys[row]) ?? row;
      firstRows.set(keys[row], first);
      time[first] = Math.min(time[first], time[row]);
    }
    for (const row of rowsOf(user)) time[row] = time[basketOf[row]];
  }
  return basketOf;
}

/** In a file that runs from newest to oldest, the lower of two rows with one date is the earlier. */
function byTime(
  log: Log,
  rowsOf: (user: number) => Int32Array,
  ignoresFileOrder: boolean,
  basketOf?: Int32Array,
): (a: number, b: number) => number {
  const { time, item, nanoseconds, items: { ids } } = log;
  if (ignoresFileOrder) return (a, b) => time[a] - time[b] || (ids[item[a]] < ids[item[b]] ? -1 : 1);
  const direction = directionOf(log, rowsOf);
  const inFile = (a: number, b: number): number => direction(a, b) * (a - b);
  return (a, b) =>
    time[a] - time[b] ||
    (basketOf ? inFile(basketOf[a], basketOf[b]) : (nanoseconds[a] ?? 0) - (nanoseconds[b] ?? 0)) ||
    inFile(a, b);
}

/**
 * Gives -1 for two rows that run newest first, and else 1. Rows of one file go by that file, and others by the
 * whole log. Either runs newest first if some user's times fall and no user's rise.
 */
function directionOf(log: Log, rowsOf: (user: number) => Int32Array): (a: number, b: number) => number {
  const { time, fileStarts } = log;
  const fileOf = new Int32Array(fileStarts.length > 1 ? log.length : 0);
  fileStarts.forEach((start, file) => fileOf.fill(file, start, fileStarts[file + 1]));
  const whole = fileStarts.length;
  const spanOf = (a: number, b: number): number => fileOf[a] === fileOf[b] ? fileOf[a] ?? whole : whole;
  const [rises, falls] = [new Set<number>(), new Set<number>()];
  for (const user of log.users.ids.keys()) {
    rowsOf(user).forEach((row, at, rows) => {
      const before = rows[Math.max(0, at - 1)];
      if (time[row] !== time[before]) {
        (time[row] > time[before] ? rises : falls).add(spanOf(before, row)).add(whole);
      }
    });
  }
  const isNewestFirst = (span: number): boolean =>
    !rises.has(span) && (falls.has(span) || !rises.has(whole) && falls.has(whole));
  return (a, b) => isNewestFirst(spanOf(a, b)) ? -1 : 1;
}

function shuffleTies(rows: Int32Array, { time }: Log, random: Random): void {
  for (let at = 1, first = 0; at < rows.length; at++) {
    if (time[rows[at]] !== time[rows[first]]) first = at;
    const other = first + random.below(at - first + 1);
    [rows[at], rows[other]] = [rows[other], rows[at]];
  }
}
