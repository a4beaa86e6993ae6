/** A TOML table that has not been checked yet. */
export type Table = Record<string, unknown>;

/** Keys as the user gave them, with paths made absolute. */
export interface ConfigSource {
  readonly table: Table;
  /** Where a key was given, for messages. */
  placeOf(key: string): string;
}

export function isTable(value: unknown): value is Table {
  return typeof value === "object" && value !== null && !Array.isArray(value) && !(value instanceof Date);
}

/** The value under a dotted key. */
export function valueAt(table: unknown, key: string): unknown {
  return key.split(".").reduce(
    (value, name) => isTable(value) && Object.hasOwn(value, name) ? value[name] : undefined,
    table,
  );
}

/** A table that holds only `value`, under a dotted key. */
export function tableOf(key: string, value: unknown): Table {
  return key.split(".").reduceRight((inner, name) => ({ [name]: inner }), value) as Table;
}

/** A deep merge in which later tables win. An `undefined` in a later table removes the key. */
export function overlay(under: Table, ...overs: readonly Table[]): Table {
  const merged = new Map(Object.entries(under));
  for (const [name, value] of overs.flatMap(Object.entries)) {
    const below = merged.get(name);
    if (value === undefined) merged.delete(name);
    else merged.set(name, isTable(value) ? overlay(isTable(below) ? below : {}, value) : value);
  }
  return Object.fromEntries(merged);
}
