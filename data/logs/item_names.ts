import type { Candidate } from "../../ranking/example.ts";
import type { Log } from "./log.ts";

export type Shorten = (title: string) => string;

/** The extra field with the log's id for an item that goes by its title. */
export const LOG_ID = "log_id";

export function logIdOf({ id, fields }: Candidate): string {
  return String(fields?.[LOG_ID] ?? id);
}

/**
 * A distinct name for each item: its shortened title, else its whole title, else that with its id.
 * An item without a title goes by its id, and one of the `known` keeps the name that it has there.
 */
export function nameItems(log: Log, shorten: Shorten = String, known: readonly Candidate[] = []): string[] {
  const names = nameByTitles(log, shorten);
  if (known.length === 0) return names;
  const { ids } = log.items;
  const kept = new Map(known.map((item) => [logIdOf(item), item.id]));
  // A known name without a log's id may be a title from before those were recorded, so it is free for that title.
  const taken = new Set(
    [...kept].filter(([id, name]) => id !== name || log.items.has(id)).map(([, name]) => name),
  );
  return ids.map((id, item) => kept.get(id) ?? claim(names[item], id, taken));
}

/** Adds `id` to `name` until that is not yet `taken`. */
function claim(name: string, id: string, taken: Set<string>): string {
  while (taken.has(name)) name = `${name} [${id}]`;
  taken.add(name);
  return name;
}

function nameByTitles(log: Log, shorten: Shorten): string[] {
  const { ids } = log.items;
  if (log.titles.size === 0) return ids;
  const titles = ids.map((id, item) => log.titles.get(item) ?? id);
  let names = titles.map(shorten);
  names = respellShared(names, (item) => titles[item]) ?? names;
  // A title may itself look like another with an id, so this goes on until all differ.
  while (true) {
    const last = names;
    const next = respellShared(last, (item) => `${last[item]} [${ids[item]}]`);
    if (next === undefined) return last;
    names = next;
  }
}

/** `names` with those that several items share spelled anew, or nothing if all are distinct. */
function respellShared(names: readonly string[], respell: (item: number) => string): string[] | undefined {
  const uses = new Map<string, number>();
  for (const name of names) uses.set(name, (uses.get(name) ?? 0) + 1);
  if (uses.size === names.length) return undefined;
  return names.map((name, item) => uses.get(name) === 1 ? name : respell(item));
}

export interface ListOptions {
  readonly goesByIds: boolean;
  readonly shorten?: Shorten;
  /** Whether an item of the log is to be listed. */
  readonly isKnown?: (item: number) => boolean;
  /** A model's items. They keep their names, and what the log does not say anew. */
  readonly known?: readonly Candidate[];
  /** Whether an item that goes by its title gets the field {@link LOG_ID}. */
  readonly keepsIds?: boolean;
}

/**
 * The items of the log under their `names`, and then those that only its table of items has. The latter are
 * named last, so that they cannot change a name in any example.
 */
export function* listItems(
  log: Log,
  names: readonly string[],
  { goesByIds, shorten = String, isKnown = () => true, known = [], keepsIds }: ListOptions,
): Generator<Candidate> {
  const earlier = new Map(known.map((item) => [logIdOf(item), item]));
  const toItem = (name: string, id: string, title: string): Candidate => {
    const { text = "", fields } = log.details.get(id) ?? earlier.get(id) ?? {};
    const all = keepsIds && name !== id ? { ...fields, [LOG_ID]: id } : fields;
    const shown = title === "" ? earlier.get(id)?.title ?? "" : shorten(title);
    return { id: name, title: shown === name ? "" : shown, text, ...(all && { fields: all }) };
  };
  for (const [item, id] of log.items.ids.entries()) {
    if (isKnown(item)) {
      yield toItem(names[item], id, log.titles.get(item) ?? log.details.get(id)?.title ?? "");
    }
  }
  const taken = new Set([...names, ...known.filter((item) => item.id !== logIdOf(item)).map(({ id }) => id)]);
  for (const [id, { title }] of log.details) {
    if (log.items.has(id)) continue;
    const name = goesByIds || title === "" ? id : taken.has(shorten(title)) ? title : shorten(title);
    yield toItem(earlier.get(id)?.id ?? claim(name, id, taken), id, title);
  }
}
