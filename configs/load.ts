import { parse, stringify, TomlError } from "smol-toml";
import { InputError } from "../base/errors.ts";
import { readText } from "../base/text.ts";
import type { Config } from "./config.ts";
import { parseOverride } from "./overrides.ts";
import { locateConfig, resolvePaths } from "./paths.ts";
import { type ConfigSource, overlay, type Table, tableOf } from "./table.ts";

const MAX_BYTES = 1 << 20;
const MAX_DEPTH = 8;

/** The keys of the TOML file at `path`, if there is one, with each `KEY=VALUE` of `overrides` applied. */
export async function readConfig(
  path: string | undefined,
  overrides: readonly string[] = [],
): Promise<ConfigSource> {
  const changes = overrides.map(parseOverride);
  const found = path === undefined ? undefined : locateConfig(path);
  const table = changes.reduce(
    (table, { key, value }) => overlay(table, resolvePaths(tableOf(key, value), ".")),
    found ? resolvePaths(await readTable(found.file), found.folder) : {},
  );
  return {
    table,
    placeOf: (key) => changes.some((change) => change.key === key) ? "--set" : path ?? "--set",
  };
}

/** TOML that reads back as the same config. */
export function configToToml(config: Config): string {
  return stringify(config).trimEnd() + "\n";
}

async function readTable(path: string): Promise<Table> {
  const text = await readText(path, { maxBytes: MAX_BYTES, encodingFlag: null });
  try {
    const table = parse(text, { maxDepth: MAX_DEPTH });
    if (nestsWithin(table, MAX_DEPTH)) return table;
    throw new InputError(
      `${path}: tables nest more than ${MAX_DEPTH} deep. A key is TABLE.NAME, such as train.steps.`,
    );
  } catch (error) {
    if (!(error instanceof TomlError)) throw error;
    const cause = error.message.split("\n")[0].replace("Invalid TOML document: ", "");
    throw new InputError(
      `${path} line ${error.line}: ${cause}.${syntaxHint(text.split("\n")[error.line - 1] ?? "")}`,
    );
  }
}

function nestsWithin(value: unknown, depth: number): boolean {
  if (typeof value !== "object" || value === null) return true;
  return depth > 0 && Object.values(value).every((inner) => nestsWithin(inner, depth - 1));
}

function syntaxHint(line: string): string {
  if (/[^\S \t]/.test(line)) return " The line holds a no-break or other special space. Retype its spaces.";
  if (line.startsWith("```")) return " Remove the lines with ``` around the config.";
  if (/[“”‘’]/.test(line)) return ` Use straight quotes (") in place of curly ones.`;
  if (/=\s*"[^"]*\\/.test(line)) return " Write a path with backslashes in single quotes: 'C:\\data'.";
  if (/=\s*\d+,\d/.test(line)) return " Write numbers with a decimal point and no commas.";
  if (/=\s*(True|False|TRUE|FALSE)\b/.test(line)) return " Write true and false in lower case.";
  if (/=\s*[A-Za-z./~]/.test(line)) return ` Text needs quotes, as in key = "text".`;
  return "";
}
