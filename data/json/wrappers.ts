/** Files that are one JSON object, with their records somewhere inside. */

type JsonObject = Record<string, unknown>;

/** Keys under which exports wrap their list of records. */
const WRAPPERS = ["data", "examples", "predictions", "records", "rows", "items", "results", "interactions"];

export function isObject(value: unknown): value is JsonObject {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** The records in a file's only object, which was parsed from `text`. Nothing if it is a record itself. */
export function unwrap(whole: JsonObject, text: string): unknown[] | undefined {
  return fromDataFrame(whole, text) ?? fromWrapper(whole);
}

function fromWrapper(whole: JsonObject): unknown[] | undefined {
  const lists = Object.entries(whole).filter(([, field]) => Array.isArray(field));
  if ("id" in whole || lists.length !== 1 || !WRAPPERS.includes(lists[0][0].toLowerCase())) return undefined;
  const list = lists[0][1] as unknown[];
  return list.every(isObject) ? list : undefined;
}

/** pandas' `to_json`, by columns (its default), by index or split. */
function fromDataFrame(whole: JsonObject, text: string): unknown[] | undefined {
  const { columns, data } = whole;
  if (Array.isArray(columns) && Array.isArray(data) && data.every(Array.isArray)) {
    return data.map((row) => Object.fromEntries(columns.map((name, at) => [name, row[at]])));
  }
  const entries = Object.entries(whole);
  if (!entries.every((entry): entry is [string, JsonObject] => isObject(entry[1]))) return undefined;
  if (isIndexed(whole)) return rowLabels(whole, text).map((label) => whole[label]);
  if (entries.length === 0 || !entries.every(([, column]) => isIndexed(column))) return undefined;
  return rowLabels(entries[0][1], text).map((label) =>
    Object.fromEntries(entries.map(([name, column]) => [name, column[label] ?? null]))
  );
}

function isIndexed(fields: JsonObject): boolean {
  const keys = Object.keys(fields);
  return keys.length > 0 && keys.every((key) => /^\d+$/.test(key));
}

/** A frame's row labels as the text orders them. `Object.keys` would sort them, and so undo the frame's sorting. */
function rowLabels(indexed: JsonObject, text: string): string[] {
  const written = text.matchAll(/[{,]\s*["']?(\d+)["']?\s*:/g).map(([, label]) => label);
  return [...new Set([...written, ...Object.keys(indexed)])].filter((label) => Object.hasOwn(indexed, label));
}
