/** From a log's rows to its users' histories. What the flags leave open is chosen here, by the log's own values. */
import { sum } from "../../base/lists.ts";
import { quote } from "../../base/text.ts";
import type { Candidate } from "../../ranking/example.ts";
import {
  type ImportContext,
  LONG_HISTORY,
  type PrepareSettings,
  SHORT_HISTORY,
  WHOLE_HISTORY,
} from "../settings.ts";
import { formatCount } from "../summary.ts";
import { Histories } from "./histories.ts";
import { listItems, nameItems, type Shorten } from "./item_names.ts";
import type { ReadLog } from "./read.ts";
import { basketsBy, NONE } from "./roles.ts";
import { countRepeats, orderRows, type Timelines, toTimelines } from "./timelines.ts";

/** Repeats count if they are this share of the rows. */
const REPEAT_SHARE = 0.05;

/** Whole histories are cut to this if they are longer on average, as those of a music player are. */
const MEAN_HISTORY = 2000;

/** A log has far fewer baskets than rows, and the paper's share for validation would leave too few to choose by. */
const BASKET_SIZES: PrepareSettings["sizes"] = [10_000, 1000, 2000];

export interface ArrangeOptions {
  readonly shorten?: Shorten;
  /** Whether items without a title are left out. */
  readonly needsTitles?: boolean;
  /** A model's items, which keep their names. */
  readonly known?: readonly Candidate[];
}

export function arrange(
  { log, columns, dateOrder }: ReadLog,
  { settings, summary, given }: ImportContext,
  { shorten, needsTitles = false, known }: ArrangeOptions = {},
): { histories: Histories; items: Iterable<Candidate> } {
  const [orders] = columns.basket.names;
  const basket = settings.basket ?? (log.hasSharedBaskets() ? orders ?? NONE : NONE);
  const rows = orderRows(log, { ...settings, baskets: basketsBy({ ...settings, basket }) });
  if (settings.basket === undefined && basket !== NONE) {
    summary.note(
      `the rows of one ${quote(basket)} are a basket, and one target (--basket ${NONE} takes them singly)`,
    );
  }
  if (rows.shuffled > 0) {
    summary.note(
      `${formatCount(rows.shuffled)} rows share ${
        basket === NONE ? "a user and a moment" : "a basket"
      } with ` +
        "others and are shuffled, since the file's order may be a sorting (--keep-order keeps it" +
        `${basket === NONE ? ", and --basket time makes them one target" : ""})`,
    );
  }

  const repeats = settings.keepRepeats === undefined ? countRepeats(log, rows) : 0;
  const keepRepeats = settings.keepRepeats ?? repeats >= REPEAT_SHARE * log.length;
  if (repeats > 0) {
    summary.note(
      `${formatCount(repeats)} of ${
        formatCount(log.length)
      } rows repeat an earlier item of their user, so repeats ` +
        (keepRepeats
          ? "count (--no-keep-repeats drops them)"
          : "are rare and dropped (--keep-repeats counts them)"),
    );
  }

  const goesByIds = settings.title === NONE;
  const isKnown = (item: number): boolean => !needsTitles || goesByIds || log.titles.has(item);
  const timelines = toTimelines(log, rows, { keepRepeats, isKnown }, summary);
  const takesBasketSizes = basket !== NONE && settings.split !== "last" && given?.sizes === undefined;
  const sizes = takesBasketSizes ? BASKET_SIZES : settings.sizes;
  const chosen = { ...settings, sizes, dateOrder, basket, keepRepeats, minHistory: settings.minHistory ?? 1 };
  const maxHistory = settings.maxHistory ?? Math.max(chosen.minHistory, historyLength(timelines, chosen));
  if (settings.maxHistory === undefined && maxHistory === MEAN_HISTORY) {
    summary.note(
      `histories are long, and are cut to their last ${formatCount(maxHistory)} items (see --max-history)`,
    );
  }
  const names = nameItems(log, shorten, known);
  const givesTimes = columns.time.names.length > 0 && (keepRepeats || basket !== NONE);
  return {
    histories: new Histories(timelines, names, { ...chosen, maxHistory }, givesTimes),
    items: listItems(log, names, { goesByIds, shorten, isKnown, known, keepsIds: true }),
  };
}

/** How often a user bought an item shows only in the whole history. */
function historyLength({ starts, item }: Timelines, { keepRepeats, split, basket }: PrepareSettings): number {
  if (!keepRepeats) return split === "last" || basket !== NONE ? LONG_HISTORY : SHORT_HISTORY;
  const lengths = Array.from(starts.subarray(1), (end, user) => end - starts[user]);
  const mean = sum(lengths.map((length) => length * Math.min(length / 2, WHOLE_HISTORY))) / item.length;
  return mean > MEAN_HISTORY ? MEAN_HISTORY : WHOLE_HISTORY;
}
