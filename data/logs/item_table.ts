/** The table that describes a log's items: their titles, their texts and whatever else it has columns for. */
import { InputError } from "../../base/errors.ts";
import { quote } from "../../base/text.ts";
import type { ExtraFields } from "../../ranking/example.ts";
import { parseText } from "../candidates.ts";
import { extraFields } from "../extra_fields.ts";
import type { ImportContext, PrepareSettings } from "../settings.ts";
import type { SourceFile } from "../sources.ts";
import { formatCount } from "../summary.ts";
import { filledValue, ValueReader } from "../tables/cells.ts";
import { type Columns, foldName, listNames } from "../tables/columns.ts";
import { isRounded, MAX_ID_LENGTH, tidyId } from "../tables/ids.ts";
import type { Row } from "../tables/row.ts";
import { chosenFor, describeChosen, openTable, peek, type Table } from "../tables/table.ts";
import { checkTitles } from "./guesses.ts";
import { LOG_ID } from "./item_names.ts";
import { type Log, MAX_IDS, tooMany, toTitle } from "./log.ts";
import { NONE, titleColumns } from "./roles.ts";

/** What is particular to a published set's table. */
export interface ItemTable {
  readonly columns?: Columns<"item" | "title">;
  /** Turns the other columns, by name or in a file without a header by number, into the fields to keep. */
  readonly describe?: (columns: ExtraFields, title: string) => ExtraFields;
}

const TEXT_NAMES = ["text", "description", "abstract"];

/** How many ids show what an id looks like. */
const SAMPLE_ROWS = 20;

/** Gives the items of `log` their titles, and notes all that `file` says of any item. */
export async function readItemTable(
  file: SourceFile,
  log: Log,
  context: ImportContext,
  { columns = titleColumns(context.settings), describe = (columns) => columns }: ItemTable = {},
): Promise<void> {
  const { settings, summary } = context;
  await using table = await openTable(file, columns, context, {
    // --separator is for the log.
    separator: undefined,
    encoding: settings.itemsEncoding ?? settings.encoding ?? file.encoding,
    encodingFlag: "--items-encoding",
    quoting: settings.itemsQuotes ?? settings.quotes ?? file.quoting,
    quotingFlag: "--items-quotes",
    keepRecords: true,
  });
  const { sample, batches } = await peek(table.batches, SAMPLE_ROWS);
  const isGuess = settings.title === undefined && columns.title.flag !== undefined;
  const header = unknownHeader(table, sample, log);
  if (header && isGuess && table.header.length > 2) {
    const names = listNames(header.cells);
    throw new InputError(
      `${header.place}: there is no column like "title" among ${names}. Name it with --title.`,
    );
  }
  const values = new ValueReader();
  const otherColumns = otherColumnsOf(table, values);
  const kept = new Set<string>();
  const add = (row: Row): void => {
    const { cells, place } = row;
    const written = filledValue(cells[table.index.item]);
    if (row.overflows) return summary.skip("titles with more cells than the header", place);
    if (written === "" || written.length > MAX_ID_LENGTH) return summary.skip("items without an id", place);
    if (isRounded(written)) return summary.skip("items with an id that a spreadsheet has rounded", place);
    const id = tidyId(written);
    const title = toTitle(cells[table.index.title], (guess) => summary.guess(guess, place)) ||
      (log.details.get(id)?.title ?? "");
    const others = otherColumns(row);
    // A heading or a footer would otherwise become an item.
    if (title === "" && Object.keys(others).length === 0 && !log.items.has(id)) {
      return summary.skip("rows of the table of items with nothing but an id", place);
    }
    log.details.set(id, { title, ...splitText(describe(others, title), place, kept) });
  };
  let count = 0;
  for await (const rows of batches) {
    for (const row of rows.filter((row) => row !== header)) {
      count++;
      add(row);
    }
    if (log.details.size > MAX_IDS) throw tooMany(file.path, MAX_IDS, "items");
  }
  const taken = { id: chosenFor(table, "item"), title: chosenFor(table, "title") };
  const others = kept.size === 0 ? "" : `; also kept: ${listNames([...kept])}`;
  summary.read.push(`${formatCount(count)} titles from ${file.path} (${describeChosen(taken)}${others})`);
  summary.note(...[...kept].flatMap((name) => values.warnings(name)));
  takeTitles(log, settings, file.path);
  if (isGuess) checkTitles([...log.titles.values()], taken.title, file.path);
}

/** In a table that is read by position, a first row whose id is a word above ids with digits is a header. */
function unknownHeader({ header, index }: Table<"item">, sample: readonly Row[], log: Log): Row | undefined {
  const [first, ...rest] = sample.map(({ cells }) => filledValue(cells[index.item]));
  const isWord = (id: string): boolean => !/\d/.test(id);
  const isOdd = header[0] === "1" && rest.length > 0 && isWord(first) && !rest.some(isWord);
  return isOdd && !log.items.has(tidyId(first)) ? sample[0] : undefined;
}

function takeTitles(log: Log, settings: PrepareSettings, path: string): void {
  const { ids } = log.items;
  const goesByIds = settings.title === NONE;
  for (const [item, id] of goesByIds ? [] : ids.entries()) {
    const title = log.details.get(id)?.title;
    if (title) log.titles.set(item, title);
  }
  if (ids.length === 0 || (goesByIds ? ids.some((id) => log.details.has(id)) : log.titles.size > 0)) return;
  const wanted = goesByIds ? "a row" : "a title";
  throw new InputError(
    `${path}: none of the log's items, such as ${quote(ids[0])}, has ${wanted} here. ` +
      "Name the file that has them with --items.",
  );
}

/** The filled cells of a row, apart from its id and title. A column without a name is a data frame's index. */
function otherColumnsOf(
  { header, index }: Table<"item" | "title">,
  values: ValueReader,
): (row: Row) => ExtraFields {
  const isUsed = (at: number): boolean => at === index.item || at === index.title;
  const used = header.filter((_, at) => isUsed(at)).map(foldName);
  const names = header.map((name, at) =>
    isUsed(at) ? "" : name !== "" && header.indexOf(name) < at ? `${name}_${at + 1}` : name
  );
  return ({ cells, record }) => {
    const entries = record
      ? Object.entries(record).filter(([key]) => !used.includes(foldName(key)))
      : names.map((name, at) => [name, cells[at]] as const);
    const read = entries.map(([name, cell]) => [name, name === "" ? undefined : values.read(cell, name)]);
    return Object.fromEntries(read.filter(([, value]) => value !== undefined));
  };
}

/** Splits an item's `columns` into its text and its extra fields, and adds their names to `kept`. */
function splitText(
  columns: ExtraFields,
  place: string,
  kept: Set<string>,
): { text: string; fields?: ExtraFields } {
  const names = Object.keys(columns).filter((name) => columns[name] !== undefined);
  const [textName] = TEXT_NAMES.flatMap((wanted) =>
    names.filter((name) => foldName(name) === wanted && typeof columns[name] !== "object")
  );
  const entries = names.map((name): [string, unknown] => {
    const key = name === textName ? "text" : freeName(name, columns);
    kept.add(key === name ? name : `${name} as ${key}`);
    return [key, columns[name]];
  });
  const text = textName ? parseText(String(columns[textName]), `${place}: ${quote(textName)}`) : "";
  return { text, ...extraFields(Object.fromEntries(entries), ["text"], place) };
}

/** Prefixes `item_` to a column whose name the catalogue reserves. */
function freeName(name: string, columns: ExtraFields): string {
  if (!["id", "title", "name", "text", LOG_ID].includes(name.trim().toLowerCase())) return name;
  let free = `item_${name}`;
  while (Object.hasOwn(columns, free)) free = `item_${free}`;
  return free;
}
