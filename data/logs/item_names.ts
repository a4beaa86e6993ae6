import type { Candidate } from "../../ranking/example.ts";
import type { Log } from "./log.ts";

export type Shorten = (title: string) => string;

/**
 * A distinct name for each item: its shortened title, else its whole title, else that with its id.
 * An item without a title goes by its id.
 */
export function nameItems(log: Log, shorten: Shorten = String): string[] {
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

/**
 * The items of the log under their `names`, and then those that only its table of items has. The latter are
 * named last, so that they cannot change a name in any example.
 */
export function* listItems(
  log: Log,
  names: readonly string[],
  goesByIds: boolean,
  shorten: Shorten = String,
  isKnown: (item: number) => boolean = () => true,
): Generator<Candidate> {
  const toItem = (name: string, id: string, title: string): Candidate => ({
    text: "",
    ...log.details.get(id),
    id: name,
    title: shorten(title) === name ? "" : shorten(title),
  });
  for (const [item, id] of log.items.ids.entries()) {
    if (isKnown(item)) {
      yield toItem(names[item], id, log.titles.get(item) ?? log.details.get(id)?.title ?? "");
    }
  }
  const taken = new Set(names);
  for (const [id, { title }] of log.details) {
    if (log.items.has(id)) continue;
    let name = goesByIds || title === "" ? id : taken.has(shorten(title)) ? title : shorten(title);
    while (taken.has(name)) name = `${name} [${id}]`;
    taken.add(name);
    yield toItem(name, id, title);
  }
}
