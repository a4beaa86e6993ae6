/** A log that is read again for a trained model, as `prepare` read it, with nothing held out. */
import { InputError } from "../base/errors.ts";
import { quote } from "../base/text.ts";
import type { Candidate, Example, UserSequence } from "../ranking/example.ts";
import { HETREC } from "./importers/lastfm.ts";
import { readInteractions, readPublishedLog } from "./importers/logs.ts";
import { MOVIELENS } from "./importers/movielens.ts";
import { logIdOf } from "./logs/item_names.ts";
import { NONE } from "./logs/roles.ts";
import type { LogReading } from "./manifest.ts";
import { checkSettings, type PrepareOptions } from "./settings.ts";
import { openSource } from "./sources.ts";
import { type ImportReport, Summary } from "./summary.ts";
import { tidyId } from "./tables/ids.ts";

/** What may differ from one export of a log to the next. */
export type LogFlags = Pick<
  PrepareOptions,
  | "items"
  | "itemsEncoding"
  | "itemsQuotes"
  | "encoding"
  | "separator"
  | "quotes"
  | "dateOrder"
  | "zone"
  | "where"
>;

export interface UserLog {
  /** The ids of those who have a history, as the log writes them. A user's number is the index here. */
  readonly users: readonly string[];
  /** The number of the user with this id. */
  find(id: string): number | undefined;
  /** The example of the user's next choice. It has no pool. */
  example(user: number): Example;
  sequences(): Iterable<UserSequence>;
  /** The items of the log and of its table of items. */
  readonly items: readonly Candidate[];
  /** The log's own id for a model's item. */
  logId(item: string): string;
  /** The model's id for one of the log's. */
  itemOf(logId: string): string | undefined;
  readonly summary: ImportReport;
}

/** The `known` items, which are a model's, keep their ids however the log has changed. */
export async function readUserLog(
  path: string,
  { kind, settings: stored }: LogReading,
  { known = [], flags = {} }: { known?: readonly Candidate[]; flags?: LogFlags } = {},
): Promise<UserLog> {
  // Only the name of the table of items is stored. The model has what that said of its own items.
  const lacksItems = stored.items !== undefined && flags.items === undefined;
  const given = Object.entries(flags).filter(([, value]) => value !== undefined);
  const settings = checkSettings({
    ...stored,
    ...(lacksItems && { items: undefined, ...(kind === "interactions" && { title: NONE }) }),
    ...Object.fromEntries(given),
  });
  const summary = new Summary();
  const [source, context] = [await openSource(path), { settings, summary }];
  const { log, histories, items: listed } = kind === "interactions"
    ? await readInteractions(source, context, known)
    : await readPublishedLog(kind === "movielens" ? MOVIELENS : HETREC, source, context, known);
  const { users, starts } = histories.timelines;
  if (users.length === 0) throw new InputError(`${path}: no row of the log counts.${summary.explain()}`);

  const items = [...listed];
  const knownIds = new Set(known.map(({ id }) => id));
  if (known.length > 0 && !items.some(({ id }) => knownIds.has(id))) {
    const hint = lacksItems
      ? `Add --items with the table ${quote(stored.items!)}.`
      : "Is this the model's log?";
    throw new InputError(
      `${path}: the model knows none of the items, such as ${quote(items[0].id)}. ${hint}`,
    );
  }
  const logIds = new Map([...known, ...items].map((item) => [item.id, logIdOf(item)]));
  const itemIds = new Map([...logIds].map(([item, logId]) => [logId, item]));
  const numbers = new Map(users.map((id, user) => [id, user]));
  return {
    users: users.map((id) => log.users.asWritten(id)),
    find: (id) => numbers.get(tidyId(id.trim())),
    example: (user) => histories.before(user, starts[user + 1]),
    sequences: () => histories.sequences((user) => starts[user + 1]),
    items,
    logId: (item) => log.items.asWritten(logIds.get(item) ?? item),
    itemOf: (logId) => itemIds.get(tidyId(logId.trim())),
    summary,
  };
}
