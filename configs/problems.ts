import type { z } from "zod";
import { InputError } from "../base/errors.ts";
import { didYouMean } from "../base/suggest.ts";
import { type Config, configSchema } from "./config.ts";
import { describeValues, KEYS, schemaOf } from "./keys.ts";
import { type ConfigSource, isTable, valueAt } from "./table.ts";

const MAX_PROBLEMS_SHOWN = 10;

/** What is wrong with a config, and the key to blame. */
export interface Problem {
  readonly key: string;
  readonly message: string;
}

/** Suggests the same name in another table first: a key under the wrong header is the commonest slip. */
export function unknownKey(key: string): Problem {
  const keys = [...KEYS.keys()];
  const tables = keys.map((known) => known.split(".")[0]);
  const name = key.split(".").at(-1);
  const moved = keys.filter((known) => known.split(".").at(-1) === name).map((known) => `"${known}"`);
  const hint = moved.length > 0
    ? ` Did you mean ${moved.join(" or ")}?`
    : didYouMean(key, [...keys, ...tables]);
  return { key, message: `unknown key ${show(key)}.${hint || " docs/configuration.md lists the keys."}` };
}

function show(value: unknown): string {
  if (isTable(value)) return "a table";
  const text = typeof value === "object" || typeof value === "string" ? JSON.stringify(value) : String(value);
  return text.length > 60 ? `${text.slice(0, 60)}…` : text;
}

/** The schema's complaint about `table`, in the words of a config file. */
function explain(issue: z.core.$ZodIssue, table: unknown): Problem[] {
  const path = issue.path.filter((part) => typeof part === "string");
  if (issue.code === "unrecognized_keys") {
    return issue.keys.map((name) => unknownKey([...path, name].join(".")));
  }
  const key = path.join(".");
  if (issue.code === "invalid_key") return [unknownKey(key)];
  if (issue.code === "custom" || issue.code === "invalid_format") {
    return [{
      key,
      message: `${key}${/^[A-Z]/.test(issue.message) ? ":" : ""} ${issue.message}`.replace(/\.?$/, "."),
    }];
  }
  const schema = schemaOf(key);
  const value = valueAt(table, key);
  const wanted = schema ? describeValues(schema) : `a table, as in [${key}]`;
  const hint = typeof value === "string" && schema?.enum ? didYouMean(value, schema.enum.map(String)) : "";
  return [{ key, message: `${key} must be ${wanted}, not ${show(value)}.${hint}` }];
}

/** A condition that must not hold, the key to blame, and the rest of a sentence that begins with that key. */
export type Rule = [broken: boolean, key: string, cause: string];

/**
 * Checks `table`, and fills in the schema's defaults.
 * @param rules On keys that are each valid, but cannot hold together.
 * @throws InputError with a line for each problem.
 */
export function checkKeys(
  { table, placeOf }: ConfigSource,
  rules: (config: Config) => Rule[] = () => [],
): Config {
  const { data: config, error } = configSchema.safeParse(table);
  const problems = config
    ? rules(config).filter(([broken]) => broken).map(([, key, cause]) => ({
      key,
      message: `${key} ${cause}`,
    }))
    : error.issues.flatMap((issue) => explain(issue, table));
  if (config && problems.length === 0) return config;
  const lines = new Set(problems.map(({ key, message }) => `${placeOf(key)}: ${message}`));
  throw new InputError([...lines].slice(0, MAX_PROBLEMS_SHOWN).join("\n"));
}
