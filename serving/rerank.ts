/** The rerank request that Cohere's and Jina's clients send, as evidence selection. */
import { InputError } from "../base/errors.ts";
import { describe, fieldsOf, isObject } from "../data/records.ts";
import { type Omissions, omissionsIn } from "../policy/omissions.ts";
import { MAX_POOL_SIZE } from "../ranking/example.ts";
import type { Ranked } from "./answer.ts";
import { parseCount, parseUnlabelled, type RankRequest } from "./request.ts";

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

/** Orders all of a request's documents: the ranking, then the rest of the slate, then the others by preference. */
export async function rerank(
  request: unknown,
  rank: (request: RankRequest) => Promise<Ranked>,
): Promise<Reranked> {
  const fields = fieldsOf(request, "request");
  const query = parseQuery(fields.get("query"));
  const documents = parseDocuments(fields.get("documents"));
  const count = parseLimit(fields, "top_n") ?? parseLimit(fields, "top_k");
  const model = fields.get("model");
  const head = { id: crypto.randomUUID(), model: typeof model === "string" ? model : "fgrpo", usage: {} };
  if (documents.length === 0) return { ...head, results: [], repaired: false, filled: false };

  // The ids are those that `prepare` gives passages, and so those that the model was trained on.
  const candidates = documents.map(({ title, text }, index) => ({ id: `P${index + 1}`, title, text }));
  const example = parseUnlabelled({ query, candidates, limits: fields.get("limits") }, "request");
  const ranked = await rank({ example, topK: candidates.length });
  const results = resultsOf(ranked, candidates.map(({ id }) => id)).slice(0, count).map((result) =>
    fields.get("return_documents") === true ? { ...result, document: documents[result.index] } : result
  );
  return { ...head, results, repaired: ranked.repaired, filled: ranked.filled, ...omissionsIn(ranked) };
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
function parseLimit(fields: ReadonlyMap<string, unknown>, key: string): number | undefined {
  return fields.get(key) === 0 ? undefined : parseCount(fields.get(key), `request: "${key}"`);
}

function parseQuery(query: unknown): string {
  if (typeof query === "string" && query.trim() !== "") return query;
  throw new InputError(`request: "query" must be text that is not empty, but is ${describe(query)}.`);
}

function parseDocuments(documents: unknown): Record<string, unknown>[] {
  if (!Array.isArray(documents)) {
    throw new InputError(`request: "documents" must be a list in [ ], but is ${describe(documents)}.`);
  }
  if (documents.length > MAX_POOL_SIZE) {
    throw new InputError(
      `request: "documents" has ${documents.length} entries, and the limit is ${MAX_POOL_SIZE}. Shorten it.`,
    );
  }
  return documents.map((document: unknown, index) => {
    if (typeof document === "string") return { text: document };
    if (isObject(document) && typeof document.text === "string") return document;
    throw new InputError(`request: "documents"[${index}] must be text, or an object with a "text".`);
  });
}
