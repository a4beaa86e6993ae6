import { InputError } from "../base/errors.ts";
import { didYouMean } from "../base/suggest.ts";
import { printable, quote, type TextOptions } from "../base/text.ts";
import { type Limits, limits } from "../configs/schema/limits.ts";
import type { RewardSettings } from "../configs/schema/method.ts";
import { type Candidate, type Example, isAnswerable, isLabelled, type Where } from "../ranking/example.ts";
import {
  bareCandidate,
  candidateToJson,
  parseHistory,
  parseId,
  parsePool,
  parseText,
  parseTimes,
} from "./candidates.ts";
import { extraFields } from "./extra_fields.ts";
import { describe, fieldsOf, isObject, readRecords } from "./records.ts";

export interface ExampleOptions {
  /** Whether `relevant` must name a candidate, as by default, or is ignored, or is read where it is given. */
  readonly labelled?: boolean | "optional";
  /** Whether `relevant` may name items that the pool lacks. By default that is an error. */
  readonly allowMisses?: boolean;
  /** Whether a recommendation must have `candidates`; true by default. If not, its pool may be empty. */
  readonly pooled?: boolean;
  /** The id of an example that has none. By default that is an error. */
  readonly defaultId?: string;
}

export interface ExampleFileOptions extends TextOptions, Pick<ExampleOptions, "labelled" | "pooled"> {
  /** Read only this many, from the top. */
  readonly limit?: number;
}

/** All other keys are extra fields. `fgrpo score` reads the completions. */
const EXAMPLE_KEYS = [
  "id",
  "history",
  "history_times",
  "query",
  "candidates",
  "relevant",
  "where",
  "limits",
  "completions",
];

const MISSING_LABELS =
  "List the right candidates. To train without labels, set reward.reader_url or reward.module.";

export const MAX_GRADE = 1e6;
const MAX_FILTERED_FIELDS = 32;

/**
 * All examples of a file. There is at least one, and their ids are distinct. Pools may lack relevant items, but
 * a whole file whose pools hold none is mislabelled.
 */
export function readExamples(path: string, options: ExampleFileOptions = {}): Promise<Example[]> {
  return Array.fromAsync(streamExamples(path, options));
}

/** The examples of {@link readExamples}, one by one. */
export async function* streamExamples(
  path: string,
  options: ExampleFileOptions = {},
): AsyncGenerator<Example> {
  const places = new Map<string, string>();
  let firstMiss: string | undefined;
  let hasAnswer = false;
  for await (const { value, place } of readRecords(path, options)) {
    const example = parseExample(value, place, { ...options, allowMisses: true });
    hasAnswer ||= example.relevant.size > 0 && !isMissed(example);
    if (!hasAnswer && isMissed(example)) firstMiss ??= describeMiss(example, place);
    const earlier = places.get(example.id);
    if (earlier !== undefined) {
      throw new InputError(
        `${place}: the id ${quote(example.id)} is also at ${earlier}. Give each example its own.`,
      );
    }
    places.set(example.id, place);
    yield example;
    if (places.size === options.limit) return;
  }
  if (places.size === 0) {
    throw new InputError(`${path}: there are no examples. Write one JSON object a line.`);
  }
  if (firstMiss && !hasAnswer) {
    throw new InputError(`${firstMiss} No example of the file has a relevant candidate.`);
  }
}

/** Labels are optional where a custom reward can stand in for them. */
export function labelsFor({ module, reader_url }: RewardSettings): ExampleOptions["labelled"] {
  return (module ?? reader_url) === undefined || "optional";
}

/** An example whose items have only ids, and whose relevant items all have grade 1. */
export function recommendation(id: string, history: string[], pool: string[], relevant: string[]): Example {
  const grades = new Map(relevant.map((item) => [item, 1]));
  return {
    id,
    task: "recommendation",
    history,
    query: "",
    candidates: pool.map(bareCandidate),
    relevant: grades,
  };
}

/** Whether the example has a pool and labels, and no relevant item is in the pool. */
export function isMissed(example: Example): boolean {
  return example.candidates.length > 0 && example.relevant.size > 0 && !isAnswerable(example);
}

/** What to tell of an example that has no relevant candidate. */
export function describeMiss({ relevant, candidates }: Example, place: string): string {
  return notInPool([...relevant.keys()][0], candidates, `${place}: "relevant"`);
}

/** Checks one example as users write it. `place` begins every message. */
export function parseExample(value: unknown, place: string, options: ExampleOptions = {}): Example {
  const fields = fieldsOf(value, place);
  const required = (key: string, hint: string): unknown => {
    if (fields.has(key)) return fields.get(key);
    const others = [...fields.keys()].filter((name) => !["id", "history", "query"].includes(name));
    const near = others.find((name) => didYouMean(name, [key]));
    throw new InputError(
      `${place}: "${key}" is missing. ${near ? `Is ${quote(near)} meant to be it?` : hint}`,
    );
  };
  const id = parseId(
    fields.get("id") ?? options.defaultId ?? required("id", "Give each example one."),
    `${place}: "id"`,
  );
  const query = parseText(fields.get("query"), `${place}: "query"`);
  const task = query.trim() === "" ? "recommendation" : "evidence";
  if (task === "recommendation") required("history", 'Give a list of items, or a "query" that is not empty.');
  const history = parseHistory(fields.get("history") ?? [], `${place}: "history"`);
  if (task === "evidence" && history.length > 0) {
    throw new InputError(`${place}: there is both a "query" and a "history". Keep one of them.`);
  }
  const listed = fields.get("candidates") ?? [];
  const isUnpooled = options.pooled === false && task === "recommendation" &&
    Array.isArray(listed) && listed.length === 0;
  const candidates = isUnpooled ? [] : parsePool(
    required("candidates", "List the items to choose from."),
    `${place}: "candidates"`,
  );
  const isUnlabelled = options.labelled === false ||
    (options.labelled === "optional" && (fields.get("relevant") ?? null) === null);
  const relevant = isUnlabelled ? new Map<string, number>() : parseRelevant(
    required("relevant", MISSING_LABELS),
    candidates,
    `${place}: "relevant"`,
    options.allowMisses || isUnpooled,
  );
  const isUnanswerable = !isUnlabelled && relevant.size === 0;
  if (isUnanswerable && task === "recommendation" && options.labelled !== "optional") {
    throw new InputError(`${place}: "relevant" names no candidate. Name one, or remove the example.`);
  }
  const exclude = parseExclude(fields.get("exclude") ?? [], `${place}: "exclude"`, options);
  const where = parseWhere(fields.get("where") ?? {}, `${place}: "where"`);
  return {
    id,
    task,
    history: history.map(({ id }) => id),
    ...(history.some(({ title }) => title) && { historyTitles: history.map(({ title }) => title) }),
    ...(fields.has("history_times") &&
      { historyTimes: parseTimes(fields.get("history_times"), history.length, `${place}: "history_times"`) }),
    query: task === "evidence" ? query : "",
    candidates,
    relevant,
    ...(isUnanswerable && task === "evidence" && { unanswerable: true }),
    ...(exclude && exclude.length > 0 && { exclude }),
    ...(where && { where }),
    ...(fields.get("limits") !== undefined && { limits: parseLimits(fields.get("limits"), place) }),
    ...extraFields(value as object, exclude ? [...EXAMPLE_KEYS, "exclude"] : EXAMPLE_KEYS, place),
  };
}

/** The form that {@link parseExample} reads. */
export function exampleToJson(example: Example): object {
  const { id, task, historyTitles: titles, query, relevant, exclude, fields } = example;
  const history = example.history.map((id, at) => titles?.[at] ? { id, title: titles[at] } : id);
  const candidates = example.candidates.map((one) =>
    one.title || one.text || one.fields ? candidateToJson(one) : one.id
  );
  const isGraded = [...relevant.values()].some((grade) => grade !== 1);
  return {
    id,
    ...(task === "evidence" ? { query } : { history }),
    ...(example.historyTimes && { history_times: example.historyTimes }),
    ...(candidates.length > 0 && { candidates }),
    ...(isLabelled(example) && { relevant: isGraded ? Object.fromEntries(relevant) : [...relevant.keys()] }),
    ...(exclude && { exclude }),
    ...(example.where && { where: example.where }),
    ...(example.limits && { limits: example.limits }),
    ...fields,
  };
}

/** Where pools are given, nothing is retrieved, so an "exclude" of another form is just the user's own field. */
function parseExclude(value: unknown, what: string, { pooled }: ExampleOptions): string[] | undefined {
  try {
    return parseHistory(value, what).map(({ id }) => id);
  } catch (error) {
    if (pooled === false) throw error;
  }
}

function parseRelevant(
  value: unknown,
  pool: readonly Candidate[],
  what: string,
  allowMisses: boolean,
): Map<string, number> {
  const entries = isObject(value) ? Object.entries(value) : [value].flat().map((name) => [name, 1]);
  const ids = new Set(pool.map(({ id }) => id));
  const relevant = new Map<string, number>();
  for (const [name, written] of entries) {
    const id = parseId(name, `${what}: an entry`);
    const grade = parseGrade(written, `${what}: the grade of ${quote(id)}`);
    if (grade === 0) continue;
    const member = ids.has(id) ? id : [...ids].find((other) => other.normalize() === id.normalize());
    if (member === undefined && (!allowMisses || pool.some(({ title }) => title === id))) {
      throw new InputError(notInPool(id, pool, what));
    }
    relevant.set(member ?? id, grade);
  }
  return relevant;
}

function notInPool(name: string, pool: readonly Candidate[], what: string): string {
  const titled = pool.find(({ title }) => title === name);
  const hint = titled
    ? ` Name it by its id, ${quote(titled.id)}.`
    : didYouMean(name, pool.map(({ id }) => id)) || " Add it to them.";
  return `${what} names ${quote(name)}, which is not among the candidates.${hint}`;
}

function parseGrade(value: unknown, what: string): number {
  const isNumeral = typeof value === "string" && /^\s*\d+(\.\d+)?\s*$/.test(value);
  const grade = isNumeral || typeof value === "boolean" ? Number(value) : value;
  if (typeof grade === "number" && grade >= 0 && grade <= MAX_GRADE) return grade;
  throw new InputError(`${what} must be a number from 0 to ${MAX_GRADE}, but is ${describe(value)}.`);
}

/** `undefined` for a filter that names no field. */
export function parseWhere(value: unknown, what: string): Where | undefined {
  const refuse = (fault: string): never => {
    throw new InputError(`${what} ${fault}. Write {"in_stock": true, "category": ["bags", "hats"]}.`);
  };
  if (!isObject(value)) return refuse(`is ${describe(value)}`);
  const entries = Object.entries(value).map(([field, wanted]) => {
    const values = [wanted].flat();
    const bad = values.findIndex((one) => !["string", "number", "boolean"].includes(typeof one));
    if (bad >= 0) refuse(`has ${describe(values[bad])} as a value of ${quote(field)}`);
    return [field, values];
  });
  if (entries.length > MAX_FILTERED_FIELDS) refuse(`names more than ${MAX_FILTERED_FIELDS} fields`);
  return entries.length === 0 ? undefined : Object.fromEntries(entries);
}

function parseLimits(value: unknown, place: string): Limits {
  const { data, error } = limits.safeParse(value);
  if (data) return data;
  const [{ path, message }] = error.issues;
  throw new InputError(
    printable(
      `${place}: "${
        ["limits", ...path].join(".")
      }": ${message}. Write {"total": {"words": 80}, "each": {"category": 2}}.`,
    ),
  );
}
