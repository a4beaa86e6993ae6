import { InputError } from "../../base/errors.ts";
import { didYouMean } from "../../base/suggest.ts";
import { quote } from "../../base/text.ts";

/** How to find one column of a table. */
export interface Column {
  /** Its usual names, best first, as {@link foldName} spells them. */
  readonly names: readonly string[];
  readonly required?: boolean;
  /** What the user chose: a name, or a number from 1. */
  readonly given?: string;
  /** The flag by which they can. */
  readonly flag?: string;
  /** Its number, from 1, in a published file that has no header. */
  readonly position?: number;
}

/** The columns that a reader wants, by their role. */
export type Columns<Role extends string> = Readonly<Record<Role, Column>>;

/** Drops case, spaces, punctuation, a unit in brackets and RecBole's `:token`, so `User ID` is `userid`. */
export function foldName(name: string): string {
  return name.normalize("NFKC").toLowerCase().replace(/:(token|float)(_seq)?\s*$|\([^()]*\)\s*$/, "")
    .replace(/[^\p{L}\p{N}]/gu, "");
}

export function givenNumber({ given }: Column): number | undefined {
  return given !== undefined && /^[1-9]\d*$/.test(given) ? Number(given) : undefined;
}

/** The index in `header` of each column, or -1. What the user chose comes first, and no index serves twice. */
export function matchColumns(header: readonly string[], columns: readonly Column[]): number[] {
  const folded = header.map(foldName);
  const indices = columns.map((column) => {
    if (column.given === undefined) return -1;
    if (header.includes(column.given)) return header.indexOf(column.given);
    const number = givenNumber(column);
    if (number !== undefined) return number <= header.length ? number - 1 : -1;
    return folded.indexOf(foldName(column.given));
  });
  for (const [at, { given, names }] of columns.entries()) {
    if (given !== undefined) continue;
    const found = names.map((name) => folded.indexOf(name));
    indices[at] = found.find((index) => index >= 0 && !indices.includes(index)) ?? -1;
  }
  return indices;
}

/** The first column that must be there and is not. */
export function firstMissing(indices: readonly number[], columns: readonly Column[]): Column | undefined {
  return columns.find((column, at) => indices[at] < 0 && (column.required || column.given !== undefined));
}

/** {@link matchColumns}, or an error that says which flag settles it. */
export function requireColumns(
  header: readonly string[],
  columns: readonly Column[],
  place: string,
): number[] {
  const indices = matchColumns(header, columns);
  const missing = firstMissing(indices, columns);
  if (missing) throw new InputError(`${place}: ${explainMissing(missing, header)}`);
  for (const [at, { flag, given }] of columns.entries()) {
    const name = header[indices[at]];
    if (indices[at] < 0 || given !== undefined || header.lastIndexOf(name) === indices[at]) continue;
    const mend = flag ? `Rename one, or give its number: ${flag} ${indices[at] + 1}.` : "Rename one.";
    throw new InputError(`${place}: two columns are called ${quote(name)}. ${mend}`);
  }
  return indices;
}

export function listNames(names: readonly string[]): string {
  return names.slice(0, 20).map(quote).join(", ") + (names.length > 20 ? ", …" : "");
}

function explainMissing({ given, flag, names }: Column, header: readonly string[]): string {
  const among = `among ${listNames(header)}.`;
  if (given !== undefined) {
    return `${flag} names ${quote(given)}, which is not ${among}${didYouMean(given, header)}`;
  }
  const mend = flag
    ? `Name it with ${flag} NAME, or in a file without a header with ${flag} NUMBER.`
    : "Is this the right file?";
  return `there is no column like "${names[0]}" ${among} ${mend}`;
}
