import { copyOf } from "../../base/text.ts";
import type { Candidate } from "../../ranking/example.ts";
import { mapSplits, type Split } from "../splits.ts";
import { formatCount, type Summary } from "../summary.ts";
import { tidyName } from "../tables/cells.ts";
import { checkLimit, type Query, type QuerySet } from "./query.ts";

export interface Passage {
  readonly title: string;
  readonly text: string;
}

export interface Labelled extends Passage {
  /** 0 if it is not relevant. Missing where the source has no labels. */
  readonly grade?: number;
  /** Its place in a retriever's list. */
  readonly rank?: number;
}

/** What one row or record says of a query. */
export interface Entry {
  /** Empty if it has none. */
  readonly id: string;
  readonly query: string;
  readonly answers?: readonly string[];
  readonly passages: readonly Labelled[];
  /** Whether the source says that no passage answers it. */
  readonly unanswerable?: boolean;
  /** A passage that belongs to the corpus, but is not listed with the query. */
  readonly about?: Passage;
}

interface Draft {
  readonly id: string;
  readonly text: string;
  readonly split: Split;
  readonly place: string;
  readonly answers: Set<string>;
  readonly grades: Map<string, number>;
  readonly ranks: Map<string, number>;
  negatives: number;
  unanswerable?: boolean;
}

/** Gathers the entries of a source that lists passages beside their queries. Each passage is held once. */
export class Listing {
  readonly #drafts = new Map<string, Draft>();
  readonly #passages = new Map<string, string>();
  #characters = 0;
  #labels = 0;
  #isLabelled = false;

  constructor(private readonly poolSize: number, private readonly summary: Summary) {}

  /** Held-out entries must come first, so that a query in two files is not trained on. */
  add({ id, query, answers = [], passages, unanswerable, about }: Entry, split: Split, place: string): void {
    if (about) this.keep(about, place);
    const text = tidyName(query);
    if (text === "") return this.summary.skip("rows without a query (see --query)", place);
    const key = `${id}\n${text}`;
    const draft: Draft = this.#drafts.get(key) ??
      {
        id: copyOf(id),
        text: copyOf(text),
        split,
        place,
        answers: new Set(),
        grades: new Map(),
        ranks: new Map(),
        negatives: 0,
      };
    if (draft.split !== split) return this.summary.skip("rows whose query is in a held-out file too", place);
    checkLimit("queries", this.#drafts.set(key, draft).size, place);
    draft.unanswerable ||= unanswerable;
    for (const answer of answers) draft.answers.add(copyOf(answer));
    for (const passage of passages) this.#label(draft, passage, place);
  }

  /** Puts `passage` into the corpus, and gives its id there, which is its content. */
  keep(passage: Passage, place: string): string {
    const content = contentOf(passage);
    const known = this.#passages.get(content);
    if (known !== undefined) return known;
    checkLimit("passages", this.#passages.set(content, content).size, place);
    checkLimit("characters of passages", this.#characters += content.length, place);
    return content;
  }

  finish(): QuerySet {
    const published = mapSplits((): Query[] => []);
    const ids = this.#distinctIds();
    const drafts = [...this.#drafts.values()];
    const isAnswered = drafts.some(({ answers }) => answers.size > 0);
    for (const [index, draft] of drafts.entries()) {
      const { text, split, place, answers, grades, ranks } = draft;
      const relevant = new Map([...grades].filter(([, grade]) => grade > 0));
      const negatives = [...grades.keys()].filter((id) => !relevant.has(id));
      const ranking = [...ranks].sort(([, a], [, b]) => a - b).map(([id]) => id);
      const unanswerable = draft.unanswerable && relevant.size === 0;
      if (this.#isLabelled && relevant.size === 0 && !unanswerable) {
        this.summary.skip("queries without a relevant passage", place);
      } else if (!this.#isLabelled && isAnswered && answers.size === 0) {
        this.summary.skip("questions without an answer", place);
      } else {
        const labels = { relevant, negatives, unanswerable };
        published[split].push({ id: ids[index], text, answers: [...answers], ranking, ...labels });
      }
    }
    return { published, hasIds: false, corpus: () => [[...this.#passages.keys()].map(toCandidate)] };
  }

  #label(draft: Draft, passage: Labelled, place: string): void {
    const { grade = 0, rank } = passage;
    this.#isLabelled ||= passage.grade !== undefined;
    const content = contentOf(passage);
    if (content === "\n") return this.summary.skip("empty passages", place);
    const earlier = draft.grades.get(content);
    if (earlier === undefined && grade === 0 && rank === undefined && ++draft.negatives > this.poolSize) {
      return this.summary.skip(NO_ROOM);
    }
    // Triplets repeat their positive for each negative, which loses nothing.
    if (earlier !== undefined && earlier !== grade) {
      this.summary.skip("the lower of two labels of one passage for one query", place);
    }
    if (earlier === undefined) checkLimit("labels", ++this.#labels, place);
    const id = this.keep(passage, place);
    draft.grades.set(id, Math.max(grade, earlier ?? 0));
    if (rank !== undefined) draft.ranks.set(id, Math.min(rank, draft.ranks.get(id) ?? rank));
  }

  /** A query without an id of its own is called by its number. */
  #distinctIds(): string[] {
    const given = new Set(this.#drafts.values().map(({ id }) => id));
    const used = new Set<string>();
    let [number, renamed] = [0, 0];
    const ids = [...this.#drafts.values()].map(({ id }) => {
      if (used.has(id)) renamed++;
      if (id === "" || used.has(id)) {
        do id = `q${++number}`; while (given.has(id));
      }
      used.add(id);
      return id;
    });
    if (renamed > 0) {
      this.summary.note(
        `queries that had the id of another, and got a new one: ${formatCount(renamed)}`,
      );
    }
    return ids;
  }
}

export const NO_ROOM = "negatives for which a pool has no room (see --pool-size)";

function contentOf({ title, text }: Passage): string {
  return `${tidyName(title)}\n${tidyName(text)}`;
}

function toCandidate(content: string): Candidate {
  const end = content.indexOf("\n");
  return { id: content, title: content.slice(0, end), text: content.slice(end + 1) };
}
