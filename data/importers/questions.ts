import { type Candidate, type Example, missedByPool } from "../../ranking/example.ts";
import { answersIn } from "../../ranking/gold_answers.ts";
import { parseId } from "../candidates.ts";
import { isObject, type JsonRecord } from "../records.ts";
import type { PrepareSettings } from "../settings.ts";
import { tidyName } from "../tables/cells.ts";
import type { PooledSet } from "./pooled.ts";
import { Fields } from "./record_fields.ts";

interface Passage {
  readonly title: string;
  readonly text: string;
  readonly supports: boolean;
}

export const HOTPOTQA: PooledSet = {
  records: "questions",
  otherVersions: /fullwiki|dataset_info|state\.json/,
  otherSet(record) {
    const fields = new Fields(record, "HotpotQA");
    const hasOwnType = /^(compositional|inference|bridge.comparison)$/.test(String(fields.get("type")));
    return hasOwnType || fields.get("evidences") !== undefined ? "2WikiMultihopQA" : undefined;
  },
  parse(record) {
    const fields = new Fields(record, "HotpotQA");
    const context = pairs(fields, "context", "sentences");
    if (fields.get("supporting_facts") === undefined) return "questions without supporting passages";
    const supporting = new Set(pairs(fields, "supporting_facts", "sent_id").map(([title]) => title));
    if (!supporting.isSubsetOf(new Set(context.map(([title]) => title)))) {
      return "questions whose supporting passages are not all given";
    }
    const passages = context.map(([title, sentences]) => ({
      title,
      text: fields.list("context", sentences).map((sentence) => fields.text("context", sentence)).join(" "),
      supports: supporting.has(title),
    }));
    return toExample(record, fields, passages);
  },
  finish: (example, settings) => finishPassages(example, settings),
};

/** MuSiQue asks each question twice under one id, once with a step of its evidence taken away. That one's id gains this. */
const TWIN = "-unanswerable";

export const MUSIQUE: PooledSet = {
  records: "questions",
  otherVersions: /musique_full_v|singlehop|dataset_info|state\.json/,
  parse(record) {
    const fields = new Fields(record, "MuSiQue");
    const passages = fields.list("paragraphs").map((value) => {
      const paragraph = fields.inner(value);
      const supports = paragraph.isTrue("is_supporting");
      return { title: tidyName(paragraph.text("title")), text: paragraph.text("paragraph_text"), supports };
    });
    return toExample(record, fields, passages, /^(false|0)$/i.test(String(fields.get("answerable"))));
  },
  questionOf: ({ id, unanswerable }) => unanswerable ? id.slice(0, -TWIN.length) : id,
  finish: (example, settings) => finishPassages(example, settings),
};

/** HotpotQA's `[[title, value], …]`, which Hugging Face stores as two columns. */
function pairs(fields: Fields, key: string, column: string): [title: string, value: unknown][] {
  const value = fields.get(key);
  const tidy = (title: unknown): string => tidyName(fields.text(key, title));
  if (!isObject(value)) {
    const listed = fields.list(key).map((pair) => fields.list(key, pair));
    return listed.map(([title, second]) => [tidy(title), second]);
  }
  const columns = fields.inner(value);
  return columns.list("title").map((title, index) => [tidy(title), columns.list(column)[index]]);
}

/** Until its pool is final a passage is known by its content, since titles repeat. */
function toExample(
  record: JsonRecord,
  fields: Fields,
  passages: readonly Passage[],
  unanswerable = false,
): Example | string {
  const id = parseId(fields.get("_id") ?? fields.get("id"), `${record.place}: "id"`);
  const query = tidyName(fields.text("question"));
  const pool = new Map<string, Candidate>();
  const relevant = new Map<string, number>();
  for (const passage of passages) {
    const text = tidyName(passage.text);
    const key = `${passage.title}\n${text}`;
    pool.set(key, { id: key, title: passage.title, text });
    if (passage.supports) relevant.set(key, 1);
  }
  if (query === "") return "empty questions";
  if (unanswerable) return { ...question(id + TWIN, query, [...pool.values()], new Map(), []), unanswerable };
  if (relevant.size === 0) return "questions without supporting passages";
  const answers = answersIn({ answers: [fields.answers, fields.get("answer_aliases")] });
  return question(id, query, [...pool.values()], relevant, answers);
}

export function question(
  id: string,
  query: string,
  candidates: readonly Candidate[],
  relevant: Example["relevant"],
  answers: readonly string[],
): Example {
  const fields = answers.length > 0 && { fields: { answers } };
  return { id, task: "evidence", history: [], query, candidates, relevant, ...fields };
}

/** Shortens the passages and calls them P1, P2, … in the pool's order, so that an id tells nothing. */
export function finishPassages(
  example: Example,
  { passageWords }: PrepareSettings,
  { keepIds = false } = {},
): Example {
  const ids = [...example.candidates.map(({ id }) => id), ...missedByPool(example)];
  const nameAt = (index: number): string => keepIds ? ids[index] : `P${index + 1}`;
  const candidates = example.candidates.map(({ title, text }, index) => ({
    id: nameAt(index),
    title,
    text: passageWords === undefined ? text : text.split(" ", passageWords).join(" "),
  }));
  const grades = ids.map((id, index) => [nameAt(index), example.relevant.get(id) ?? 0] as const);
  return { ...example, candidates, relevant: new Map(grades.filter(([, grade]) => grade > 0)) };
}
