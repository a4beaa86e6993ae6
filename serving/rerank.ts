/** The rerank requests of Cohere's and Jina's clients, and of Text Embeddings Inference's, as evidence selection. */
import { InputError } from "../base/errors.ts";
import { didYouMean } from "../base/suggest.ts";
import { quote } from "../base/text.ts";
import { describe, fieldsOf, isObject } from "../data/records.ts";
import { type Omissions, omissionsIn } from "../policy/omissions.ts";
import { MAX_POOL_SIZE } from "../ranking/example.ts";
import { categoriesIn } from "../ranking/fields.ts";
import type { Ranked } from "./answer.ts";
import { checkSpelling, parseCount, parseRequest, type RankRequest, type RequestRules } from "./request.ts";

/** Clients send further keys for other servers, so a key is refused only if it is nearly one of these. */
const KEYS = [
  "top_n",
  "top_k",
  "return_documents",
  "rank_fields",
  "return_text",
  "raw_scores",
  "where",
  "limits",
];

const MAX_RANK_FIELDS = 32;

/** Keeps the logit of a score of 0 or 1 finite. */
const LEAST_PROBABILITY = 1e-9;

type Fields = ReadonlyMap<string, unknown>;
type Document = Readonly<Record<string, unknown>>;

interface Model extends RequestRules {
  rank(request: RankRequest): Promise<Ranked>;
}

/** A result as Text Embeddings Inference gives it. */
interface ScoredText {
  readonly index: number;
  readonly score: number;
  readonly text?: unknown;
}

interface RerankResult {
  readonly index: number;
  readonly relevance_score: number;
  /** The block that placed the document, or `fill` if the model left it out. */
  readonly source: "rank" | "slate" | "fill";
  /** From the pointer policy: whether the document is in its slate. */
  readonly selected?: boolean;
  readonly document?: object;
}

interface Reranked extends Omissions {
  readonly id: string;
  /** The request's own, which some clients expect back. */
  readonly model: string;
  /** Empty, since nothing is billed. Jina's clients fail without it. */
  readonly usage: Record<string, never>;
  readonly results: RerankResult[];
  readonly repaired: boolean;
  readonly filled: boolean;
}

/** Answers in the form in which it is asked: `texts` get a bare list. */
export async function rerank(request: unknown, model: Model): Promise<Reranked | ScoredText[]> {
  const fields = fieldsOf(request, "request");
  const own = Object.entries(request as object).filter(([key]) => model.fields.includes(key));
  checkSpelling(Object.keys(request as object).filter((key) => !model.fields.includes(key)), KEYS, "request");
  const key = fields.has("texts") && !fields.has("documents") ? "texts" : "documents";
  const documents = parseDocuments(fields.get(key), key);
  const reranked = await order(documents, fields, Object.fromEntries(own), model);
  if (key === "texts") {
    return reranked.results.map(({ index, relevance_score: score }) => ({
      index,
      score: fields.get("raw_scores") === true ? logit(score) : score,
      ...(fields.get("return_text") === true && { text: documents[index].text }),
    }));
  }
  if (fields.get("return_documents") !== true) return reranked;
  return {
    ...reranked,
    results: reranked.results.map((one) => ({ ...one, document: documents[one.index] })),
  };
}

/** Orders the documents: the ranking, then the rest of the slate, then the others by preference. */
async function order(documents: Document[], fields: Fields, extra: object, model: Model): Promise<Reranked> {
  const query = parseQuery(fields.get("query"));
  const count = parseLimit(fields, "top_n") ?? parseLimit(fields, "top_k");
  const name = fields.get("model");
  const head = { id: crypto.randomUUID(), model: typeof name === "string" ? name : "fgrpo", usage: {} };
  if (documents.length === 0) return { ...head, results: [], repaired: false, filled: false };

  const passageOf = passageReader(fields.get("rank_fields"), documents);
  // The ids are those that `prepare` gives passages, and so those that the model was trained on.
  const candidates = documents.map((one, index) => ({
    ...one,
    id: `P${index + 1}`,
    ...passageOf(one, index),
  }));
  const [where, limits] = [fields.get("where"), fields.get("limits")];
  const ranked = await model.rank(
    parseRequest({ ...extra, query, candidates, where, limits, top_k: candidates.length }, model),
  );
  const results = resultsOf(ranked, candidates.map(({ id }) => id)).slice(0, count);
  return { ...head, results, repaired: ranked.repaired, filled: ranked.filled, ...omissionsIn(ranked) };
}

/** What the model reads of a document: its `title` and `text`, or else those of its fields that `rankFields` lists. */
function passageReader(
  rankFields: unknown,
  documents: readonly Document[],
): (document: Document, index: number) => { title: unknown; text: string } {
  const names = rankFields ?? [];
  if (
    !Array.isArray(names) || names.some((name) => typeof name !== "string") || names.length > MAX_RANK_FIELDS
  ) {
    throw new InputError(`request: "rank_fields" must be a list of at most ${MAX_RANK_FIELDS} names.`);
  }
  const known = new Set(documents.flatMap((one) => Object.keys(one)));
  const lacking = names.find((name) => !known.has(name));
  if (lacking !== undefined) {
    throw new InputError(
      `request: "rank_fields" names ${quote(lacking)}, which no document has.${didYouMean(lacking, known)}`,
    );
  }
  return (document, index) => {
    const textOf = (name: string): string =>
      Object.hasOwn(document, name) ? categoriesIn(document[name] ?? undefined).join(", ") : "";
    if (names.length > 0) {
      const parts = [...new Set(names)].filter((name) => name !== "title").map(textOf);
      return {
        title: names.includes("title") ? textOf("title") : "",
        text: parts.filter(Boolean).join("\n"),
      };
    }
    if (typeof document.text === "string") return { title: document.title ?? "", text: document.text };
    throw new InputError(
      `request: "documents"[${index}] has no "text". Name the fields to read in "rank_fields".`,
    );
  };
}

/**
 * A language model gives ranks, not scores: its ranking is spread over (0.5, 1], and the rest of its slate over
 * (0, 0.5). The pointer policy has scores of its own.
 */
function resultsOf(
  { ranking: order, written = 0, slate, filled, scores }: Ranked,
  pool: readonly string[],
): RerankResult[] {
  const selected = filled ? [] : slate;
  const ranked = order.slice(0, written);
  const shortlisted = (scores ? order : slate).filter((id) => selected.includes(id) && !ranked.includes(id));
  const others = order.filter((id) => !ranked.includes(id) && !shortlisted.includes(id));
  const place = (
    ids: string[],
    source: RerankResult["source"],
    score: (at: number) => number,
  ): RerankResult[] =>
    ids.map((id, at) => ({
      index: pool.indexOf(id),
      relevance_score: scores?.[order.indexOf(id)] ?? score(at),
      source,
      ...(scores && { selected: selected.includes(id) }),
    }));
  return [
    ...place(ranked, "rank", (at) => 1 - at / (2 * ranked.length)),
    ...place(shortlisted, "slate", (at) => 0.5 - (at + 1) / (2 * (shortlisted.length + 1))),
    ...place(others, "fill", () => 0),
  ];
}

/** Clients whose language has no null send 0 for all. */
function parseLimit(fields: Fields, key: string): number | undefined {
  return fields.get(key) === 0 ? undefined : parseCount(fields.get(key), `request: "${key}"`);
}

function parseQuery(query: unknown): string {
  if (typeof query === "string" && query.trim() !== "") return query;
  throw new InputError(`request: "query" must be text that is not empty, but is ${describe(query)}.`);
}

function parseDocuments(documents: unknown, key: string): Document[] {
  if (!Array.isArray(documents)) {
    throw new InputError(`request: "${key}" must be a list in [ ], but is ${describe(documents)}.`);
  }
  if (documents.length > MAX_POOL_SIZE) {
    throw new InputError(
      `request: "${key}" has ${documents.length} entries, and the limit is ${MAX_POOL_SIZE}. Shorten it.`,
    );
  }
  return documents.map((document: unknown, index) => {
    if (typeof document === "string") return { text: document };
    if (isObject(document)) return document;
    throw new InputError(
      `request: "${key}"[${index}] must be text or an object, but is ${describe(document)}.`,
    );
  });
}

function logit(probability: number): number {
  return Math.log(Math.max(probability, LEAST_PROBABILITY) / Math.max(1 - probability, LEAST_PROBABILITY));
}
