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

export interface OrderOptions {
  readonly seed: number;
  /** Whether rows of one moment keep the file's order. In a file sorted by item, that teaches that ids go up. */
  readonly keepOrder?: boolean;
  /** What makes rows one basket: the same id in the log's column of baskets, or the same moment. */
  readonly baskets?: "id" | "time";
}

export interface OrderedRows {
  /** The users' numbers, in the order of their ids. */
  readonly users: readonly number[];
  /** Oldest first. */
  rowsOf(user: number): Int32Array;
  /** The first row of each row's basket. */
  readonly basketOf?: Int32Array;
  /** How many rows tied with others, and were shuffled. */
  readonly shuffled: number;
}

export function orderRows(log: Log, { seed, keepOrder, baskets }: OrderOptions): OrderedRows {
  const { ids } = log.users;
  const users = range(ids.length).sort((a, b) => ids[a] < ids[b] ? -1 : 1);
  const rowsOf = groupRows(log);
  const basketOf = baskets && gatherBaskets(log, rowsOf, baskets);
  const compare = keepOrder ? byFile(log, rowsOf, basketOf) : byMoment(log, baskets);
  const byItem = (a: number, b: number): number =>
    log.items.ids[log.item[a]] < log.items.ids[log.item[b]] ? -1 : 1;
  const random = new Random(seed, "ties");
  let shuffled = 0;
  for (const user of users) {
    const rows = rowsOf(user).sort((a, b) => compare(a, b) || byItem(a, b));
    if (!keepOrder) shuffled += shuffleTies(rows, compare, random);
  }
  return { users, rowsOf, basketOf, shuffled };
}

/** The rows whose item their user had at an earlier time. */
export function countRepeats({ item, time, user, items }: Log, { users, rowsOf }: OrderedRows): number {
  const latestRow = new Int32Array(items.ids.length).fill(-1);
  let repeats = 0;
  for (const one of users) {
    for (const row of rowsOf(one)) {
      const earlier = latestRow[item[row]];
      if (earlier >= 0 && user[earlier] === one && time[earlier] < time[row]) repeats++;
      latestRow[item[row]] = row;
    }
  }
  return repeats;
}

/** Only items that are `isKnown` are kept, and only users who have one. */
export function toTimelines(
  log: Log,
  { users, rowsOf, basketOf }: OrderedRows,
  { keepRepeats, isKnown }: { keepRepeats: boolean; isKnown: (item: number) => boolean },
  summary: Summary,
): Timelines {
  const ids: string[] = [];
  const starts = new Int32Array(users.length + 1);
  const item = new Int32Array(log.length);
  const time = new Float64Array(log.length);
  const continuesBasket = new Uint8Array(log.length);
  /** The latest position of each item so far. */
  const latest = new Int32Array(log.items.ids.length).fill(-1);
  let end = 0;
  for (const user of users) {
    const start = end;
    let [basket, opening] = [-1, end];
    for (const row of rowsOf(user)) {
      if (basket !== (basketOf?.[row] ?? row)) [basket, opening] = [basketOf?.[row] ?? row, end];
      const earlier = latest[log.item[row]];
      if (!isKnown(log.item[row])) summary.skip("rows whose item has no title");
      else if (earlier >= start && !keepRepeats) summary.skip("repeats of an item by the same user");
      else if (earlier >= (basketOf ? opening : start) && time[earlier] === log.time[row]) {
        summary.skip("duplicate rows");
      } else {
        latest[log.item[row]] = end;
        continuesBasket[end] = Number(end > opening);
        item[end] = log.item[row];
        time[end++] = log.time[row];
      }
    }
    if (end > start) starts[ids.push(log.users.ids[user])] = end;
  }
  return {
    users: ids,
    starts: starts.subarray(0, ids.length + 1),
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
  const basketOf = new Int32Array(log.length);
  for (const user of log.users.ids.keys()) {
    const firstRows = new Map<number, number>();
    for (const row of rowsOf(user)) {
      const key = by === "id" ? log.basket[row] || -row : time[row];
      const first = basketOf[row] = firstRows.get(key) ?? row;
      firstRows.set(key, first);
      time[first] = Math.min(time[first], time[row]);
    }
    for (const row of rowsOf(user)) time[row] = time[basketOf[row]];
  }
  return basketOf;
}

type Compare = (a: number, b: number) => number;

/** Owes nothing to the file's order. Two baskets of one moment go by their ids, which shops count up. */
function byMoment(
  { time, nanoseconds, basket, baskets: { ids } }: Log,
  baskets: OrderOptions["baskets"],
): Compare {
  if (baskets === undefined) {
    return (a, b) => time[a] - time[b] || (nanoseconds[a] ?? 0) - (nanoseconds[b] ?? 0);
  }
  const byId: Compare = (a, b) => {
    const [first, second] = [ids[basket[a] - 1] ?? "", ids[basket[b] - 1] ?? ""];
    return first === second ? 0 : first.length - second.length || (first < second ? -1 : 1);
  };
  return (a, b) => time[a] - time[b] || (baskets === "id" ? byId(a, b) : 0);
}

/** In a file that runs from newest to oldest, the lower of two rows with one date is the earlier. */
function byFile(log: Log, rowsOf: (user: number) => Int32Array, basketOf?: Int32Array): Compare {
  const { time, nanoseconds } = log;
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
function directionOf(log: Log, rowsOf: (user: number) => Int32Array): Compare {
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

/** Gives the number of rows that tie with another. */
function shuffleTies(rows: Int32Array, compare: Compare, random: Random): number {
  let tied = 0;
  for (let at = 1, first = 0; at < rows.length; at++) {
    if (compare(rows[at], rows[first]) !== 0) first = at;
    else tied += at === first + 1 ? 2 : 1;
    const other = first + random.below(at - first + 1);
    [rows[at], rows[other]] = [rows[other], rows[at]];
  }
  return tied;
}
