/** Columns are guessed by their names, and names can mislead. These checks test each guess on the values. */
import { InputError } from "../../base/errors.ts";
import { sum } from "../../base/lists.ts";
import { quote } from "../../base/text.ts";
import type { ImportContext } from "../settings.ts";
import { formatCount, type Summary } from "../summary.ts";
import { listNames } from "../tables/columns.ts";
import type { ChosenColumn } from "../tables/table.ts";
import { DAY_SECONDS, EARLIEST_UNIX_TIME } from "../tables/times.ts";
import type { Log } from "./log.ts";
import type { LogColumns } from "./read.ts";
import { NONE } from "./roles.ts";

/** Fewer rows, users or titles than this show no pattern. */
const ENOUGH = 10;
const NEARLY_ALL = 0.99;
const ROWS_COMPARED = 100_000;

/** A user with this many times the others' mean of rows, and this share of all rows, is pointed out. */
const DOMINANT = { times: 10, share: 0.1 };

/** Refuses a guess that the values contradict. Naming the same column with its flag keeps it. */
export function checkGuesses(
  log: Log,
  columns: LogColumns,
  path: string,
  { settings, summary }: ImportContext,
): void {
  const { length, users, items } = log;
  const itemColumn = listNames(columns.item.names);
  if (items.ids.length > 0 && items.ids.every((id) => /^\[.*\]$/.test(id))) {
    throw new InputError(
      `${path}: the column ${itemColumn} holds lists as text, such as ${quote(items.ids[0])}. ` +
        "Give each item a row, or export the table as JSON Lines or Parquet.",
    );
  }
  if (users.ids.length > 1 && length >= 3 * ENOUGH && items.ids.length >= NEARLY_ALL * length) {
    const finding = `has ${formatCount(items.ids.length)} values in ${formatCount(length)} rows, ` +
      "and nothing can be learnt of items that never repeat";
    if (settings.item === undefined) throw wrongGuess(path, "item", columns.item, finding);
    summary.note(`the column ${itemColumn} ${finding}`);
  }
  if (settings.time === undefined && columns.time.names.length > 0) {
    for (const owner of ["user", "item"] as const) {
      if (!hasOneTimeEach(log, log[owner], log[`${owner}s`].ids.length)) continue;
      const finding = `never changes for one ${owner}, so it may be about the ${owner}`;
      throw wrongGuess(path, "time", columns.time, finding);
    }
  }
  if (settings.title === undefined && columns.title.names.length > 0) {
    checkTitles([...log.titles.values()], columns.title, path);
  }
  if (settings.basket === undefined && basketsSpanDays(log)) {
    const { message } = wrongGuess(
      path,
      "basket",
      columns.basket,
      "joins rows that are days apart, so it may hold no orders",
    );
    throw new InputError(`${message} --basket ${NONE} takes the rows singly.`);
  }
  noteDominantUser(log, summary);
}

/** A title that most items share with others is a category. */
export function checkTitles(titles: readonly string[], column: ChosenColumn, path: string): void {
  const distinct = new Set(titles).size;
  if (titles.length < ENOUGH || distinct > titles.length / 2) return;
  const finding = `has ${formatCount(distinct)} values for ${formatCount(titles.length)} items, ` +
    `such as ${quote(titles[0])}, so it may be no title`;
  throw new InputError(`${wrongGuess(path, "title", column, finding).message} --title ${NONE} goes by ids.`);
}

function wrongGuess(
  path: string,
  role: string,
  { names, alternatives }: ChosenColumn,
  finding: string,
): InputError {
  const others = alternatives.length === 0
    ? ""
    : ` (perhaps ${alternatives.slice(0, 5).map(quote).join(" or ")})`;
  const taken = quote(names.join("+"));
  return new InputError(
    `${path}: the column ${taken} ${finding}. Name the right one with --${role}${others}, ` +
      `or keep this one with --${role} ${taken}.`,
  );
}

/** Whether the users, or the items, that have several rows have them all at one time. */
function hasOneTimeEach({ length, time }: Log, ownerOf: Int32Array, owners: number): boolean {
  const first = new Float64Array(owners).fill(NaN);
  const [repeats, varies] = [new Uint8Array(owners), new Uint8Array(owners)];
  for (let row = 0; row < length; row++) {
    const owner = ownerOf[row];
    if (Number.isNaN(first[owner])) first[owner] = time[row];
    else [repeats[owner], varies[owner]] = [1, varies[owner] | Number(time[row] !== first[owner])];
  }
  const [repeated, varying] = [repeats, varies].map((flags) => sum(flags));
  return repeated >= ENOUGH && repeated - varying >= NEARLY_ALL * repeated;
}

/** Whether most rows that share a user and a basket with an earlier row are over two days from it. */
function basketsSpanDays({ length, user, time, basket }: Log): boolean {
  const firstTimes = new Map<string, number>();
  let [shared, apart] = [0, 0];
  for (let row = 0; row < Math.min(length, ROWS_COMPARED); row++) {
    if (!basket[row] || time[row] < EARLIEST_UNIX_TIME) continue;
    const key = `${user[row]} ${basket[row]}`;
    const first = firstTimes.get(key);
    if (first === undefined) firstTimes.set(key, time[row]);
    else [shared, apart] = [shared + 1, apart + Number(Math.abs(time[row] - first) > 2 * DAY_SECONDS)];
  }
  return shared >= ENOUGH && apart > shared / 2;
}

/** Guests often share one id, such as 0. */
function noteDominantUser({ length, user, users: { ids } }: Log, summary: Summary): void {
  const rows = new Int32Array(ids.length);
  for (let row = 0; row < length; row++) rows[user[row]]++;
  const most = rows.reduce((a, b) => Math.max(a, b), 0);
  const others = (length - most) / (ids.length - 1);
  if (ids.length < ENOUGH || most < DOMINANT.share * length || most < DOMINANT.times * others) return;
  summary.note(
    `the user ${quote(ids[rows.indexOf(most)])} has ${formatCount(most)} of ${formatCount(length)} rows. ` +
      "If that id stands for guests, remove its rows",
  );
}
