/** Records with objects and lists inside, as rows of a table. A column is a path of keys, such as `items.sku`. */
import { isObject } from "../records.ts";
import { foldName } from "./columns.ts";

export interface Field {
  readonly path: readonly string[];
  /** Whether its own value is a list. */
  readonly isList: boolean;
}

export const MAX_PATH_LENGTH = 5;

/** An object that is keyed by ids has a column for each, so the nested ones are limited. */
const MAX_NESTED_FIELDS = 2000;

export function nameOf({ path }: Field): string {
  return path.join(".");
}

/** `order.items.id` also goes by `itemsid`, `itemid` and `id`, and a list `item_ids` by `itemid`. */
export function aliasesOf({ path, isList }: Field): string[] {
  const [own, parent] = path.map(foldName).toReversed();
  const singular = (name: string): string => name.replace(/(s|list)$/, "");
  const names = isList ? [own, singular(own)] : [own];
  return parent === undefined ? names : [parent + own, singular(parent) + own, ...names];
}

/** The fields that hold a value in any of `records`. */
export function fieldsIn(records: readonly unknown[]): Field[] {
  const fields = new Map<string, Field>();
  const visit = (value: unknown, path: readonly string[], isList: boolean): void => {
    if (Array.isArray(value)) value.forEach((entry) => visit(entry, path, true));
    else if (isObject(value) && path.length < MAX_PATH_LENGTH) {
      if (path.length > 0 && fields.size >= MAX_NESTED_FIELDS) return;
      for (const [key, inner] of Object.entries(value)) visit(inner, [...path, key], false);
    } else if (value !== null) fields.set(path.join("."), { path, isList });
  };
  records.forEach((record) => visit(record, [], false));
  return [...fields.values()];
}

/** The entry that a row takes from each list on the way to its field. */
export type Choice = readonly { readonly list: readonly unknown[]; readonly index: number }[];

/** One choice for each value under `path`. A record without lists there, or with an empty one, makes one row. */
export function choicesIn(value: unknown, path: readonly string[], made: Choice = []): Choice[] {
  if (Array.isArray(value) && value.length > 0) {
    return value.flatMap((entry, index) => choicesIn(entry, path, [...made, { list: value, index }]));
  }
  return path.length === 0 ? [made] : choicesIn(fieldOf(value, path[0]), path.slice(1), made);
}

/** The value under `path`. A list as long as a chosen list is read at the same index, as times are beside items. */
export function valueAt(record: unknown, path: readonly string[], choice: Choice): unknown {
  let value = record;
  for (let depth = 0; depth <= path.length; depth++) {
    while (Array.isArray(value)) {
      const own: unknown[] = value;
      const chosen = choice.find(({ list }) => list === own) ??
        choice.findLast(({ list }) => list.length === own.length && !isObject(own[0]));
      value = chosen && own[chosen.index];
    }
    if (depth < path.length) value = fieldOf(value, path[depth]);
  }
  return value;
}

function fieldOf(value: unknown, key: string): unknown {
  if (!isObject(value)) return undefined;
  if (Object.hasOwn(value, key)) return value[key];
  return Object.entries(value).find(([other]) => foldName(other) === foldName(key))?.[1];
}
