import { z } from "zod";
import { InputError } from "../base/errors.ts";
import { quote } from "../base/text.ts";
import { MAX_POOL_SIZE } from "../ranking/example.ts";
import type { Summary } from "./summary.ts";
import { DATE_ORDERS } from "./tables/dates.ts";
import { QUOTINGS } from "./tables/delimited.ts";
import { ZONE_SETTING } from "./tables/times.ts";

export const KINDS = [
  "interactions",
  "movielens",
  "lastfm",
  "mind",
  "hotpotqa",
  "musique",
  "queries",
] as const;
export type Kind = (typeof KINDS)[number];

/** The paper's length of a history. */
export const SHORT_HISTORY = 10;

/** Ten items would be a basket or two, and the literature on whole catalogues reads 50. */
export const LONG_HISTORY = 50;

export const WHOLE_HISTORY = 10_000;

function whole(min: number, max: number): z.ZodInt {
  const error = `a whole number from ${min} to ${max}`;
  return z.int({ error }).min(min, { error }).max(max, { error });
}

const text = z.string({ error: "text that is not empty" }).min(1).optional();
const quoting = z.enum(QUOTINGS, { error: "double, backslash or none" }).optional();
const MAX_SIZE = 1e9;
const size = whole(1, MAX_SIZE);
const CLAUSE = "a column and its values, such as status=paid,shipped";
const PAPER_SIZES: [number, number, number] = [10_000, 200, 2000];

export const settingsSchema = z.strictObject({
  seed: whole(0, Number.MAX_SAFE_INTEGER).default(0),
  poolSize: whole(2, MAX_POOL_SIZE).default(20),
  sizes: z.tuple([size, size, size], { error: "three numbers, such as 10000,200,2000" }).default(PAPER_SIZES),
  all: z.boolean().default(false),
  encoding: text,
  download: z.boolean().default(false),
  mirror: z.url({ protocol: /^https?$/, error: "an http or https address" }).optional(),

  maxHistory: whole(1, WHOLE_HISTORY).optional(),
  minHistory: whole(1, WHOLE_HISTORY).optional(),
  minRating: z.number({ error: "a number" }).optional(),
  where: z.array(z.string().regex(/^[^=]+=/, { error: CLAUSE }), { error: "a list" }).optional(),
  keepRepeats: z.boolean().optional(),
  keepOrder: z.boolean().optional(),
  split: z.enum(["time", "last"], { error: "time or last" }).optional(),
  basket: text,
  user: text,
  item: text,
  time: text,
  rating: text,
  title: text,
  items: text,
  itemsEncoding: text,
  itemsQuotes: quoting,
  separator: text,
  quotes: quoting,
  dateOrder: z.enum(DATE_ORDERS, { error: "dmy, mdy or ymd" }).optional(),
  zone: z.array(z.string().regex(ZONE_SETTING, { error: "a zone and its offset, such as CST=-06:00" }))
    .optional(),

  passageWords: whole(1, 1e6).optional(),
  groupBy: z.enum(["passage", "query"], { error: "passage or query" }).optional(),
  query: text,
  passage: text,
  label: text,
  answer: text,
  unlabelled: z.boolean().optional(),
  grades: z.record(z.string(), z.number().min(0), { error: "a list such as Exact=2,Partial=1,Irrelevant=0" })
    .optional(),
  minGrade: z.number({ error: "a number from 0" }).min(0, { error: "a number from 0" }).optional(),
  corpus: text,
  queries: text,
  qrels: text,
  run: text,
});

/** The flags of `fgrpo prepare`, in camel case. */
export type PrepareOptions = z.input<typeof settingsSchema>;
export type PrepareSettings = z.output<typeof settingsSchema>;

/** The settings once a log has been read, and has settled those that the user left open. */
export type LogSettings =
  & PrepareSettings
  & Required<Pick<PrepareSettings, "minHistory" | "maxHistory" | "keepRepeats" | "basket">>;

/** What every reader of `prepare` gets: the user's flags, and the summary that it adds to. */
export interface ImportContext<Settings = PrepareSettings> {
  readonly settings: Settings;
  readonly summary: Summary;
  /** The flags before defaults were filled in. */
  readonly given?: PrepareOptions;
}

export const LOG_KINDS = ["interactions", "movielens", "lastfm"] as const;
export const EVIDENCE_KINDS: readonly Kind[] = ["hotpotqa", "musique", "queries"];

/** Users have few queries as a rule, and the paper's share for validation would leave a handful. */
const QUERY_SIZES = [8000, 1000, 2000];

/** The literature tests every user. Training has the whole log in its sequences, beside these examples. */
const LAST_SIZES = [40_000, MAX_SIZE, MAX_SIZE];

/** The options that only some kinds take. Ignoring one would hide a mistake. */
const ONLY_FOR: readonly [readonly Kind[], readonly (keyof PrepareOptions)[]][] = [
  [[...LOG_KINDS, "mind"], [
    "maxHistory",
    "minHistory",
    "items",
    "itemsEncoding",
    "itemsQuotes",
    "dateOrder",
    "zone",
  ]],
  [LOG_KINDS, ["keepRepeats", "keepOrder", "where", "split"]],
  [["interactions"], ["basket"]],
  [["interactions", "movielens"], ["minRating"]],
  [LOG_KINDS, ["user", "item", "time", "rating"]],
  [[...LOG_KINDS, "mind", "queries"], ["title", "separator", "quotes"]],
  [EVIDENCE_KINDS, ["passageWords", "groupBy"]],
  [["queries"], [
    "query",
    "passage",
    "label",
    "answer",
    "unlabelled",
    "grades",
    "minGrade",
    "corpus",
    "queries",
    "qrels",
    "run",
  ]],
];

export function parseSettings(kind: Kind, options: PrepareOptions): PrepareSettings {
  for (const [kinds, keys] of ONLY_FOR) {
    const stray = keys.find((key) => options[key] !== undefined && !kinds.includes(kind));
    if (stray) {
      throw new InputError(`${flagOf(stray)} is for ${kinds.join(", ")}, not ${kind}. Leave it out.`);
    }
  }
  const given = Object.entries(options).filter(([, value]) => value !== undefined);
  return checkSettings({ ...defaultsFor(kind, options), ...Object.fromEntries(given) });
}

export function checkSettings(options: PrepareOptions): PrepareSettings {
  const { data, error } = settingsSchema.safeParse(options);
  if (error) {
    const [{ path: [key], message }] = error.issues;
    if (key === undefined) throw new InputError(message);
    throw new InputError(
      `${flagOf(String(key))} takes ${message}, not ${quote(String(Reflect.get(options, key)))}.`,
    );
  }
  if ((data.minHistory ?? 1) > (data.maxHistory ?? Infinity)) {
    throw new InputError(
      `--min-history ${data.minHistory} is over --max-history ${data.maxHistory}. Change one.`,
    );
  }
  if (data.mirror !== undefined && !data.download) throw new InputError("--mirror needs --download. Add it.");
  return data;
}

/** The defaults that differ from the schema's. */
function defaultsFor(kind: Kind, { split }: PrepareOptions): object {
  if (kind === "queries") return { sizes: QUERY_SIZES };
  if (kind === "mind") return { poolSize: MAX_POOL_SIZE, maxHistory: LONG_HISTORY };
  const maxHistory = split === "last" ? LONG_HISTORY : SHORT_HISTORY;
  const isPublishedLog = kind === "movielens" || kind === "lastfm";
  return { ...(split === "last" && { sizes: LAST_SIZES }), ...(isPublishedLog && { maxHistory }) };
}

function flagOf(key: string): string {
  return `--${key.replace(/[A-Z]/g, (capital) => `-${capital.toLowerCase()}`)}`;
}
