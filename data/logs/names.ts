import type { Log } from "./log.ts";

/**
 * A distinct name for each item: its shortened title, else its whole title, else that with its id.
 * An item without a title goes by its id.
 */
export function nameItems(log: Log, shorten: (title: string) => string = (title) => title): string[] {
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
