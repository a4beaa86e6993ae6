/** The forms of JSON and Parquet records that hold a query together with its passages. */
import { InputError } from "../../base/errors.ts";
import { answersIn } from "../../ranking/gold_answers.ts";
import { MAX_TEXT_LENGTH, parseId } from "../candidates.ts";
import type { PooledSet } from "../importers/pooled.ts";
import { HOTPOTQA, MUSIQUE } from "../importers/questions.ts";
import { Fields } from "../importers/record_fields.ts";
import { fieldsOf, isObject, type JsonRecord } from "../records.ts";
import type { PrepareSettings } from "../settings.ts";
import { aliasesOf, fieldsIn } from "../tables/nested.ts";
import { LABELS } from "./labels.ts";
import type { Entry, Labelled, Passage } from "./listing.ts";

/** A question that is left out. Its passage still belongs to the corpus. */
export interface Omitted {
  readonly reason: string;
  readonly passage?: Passage;
}

export interface Form {
  readonly name: string;
  /** Whether another kind of `prepare` reads it too. */
  readonly hasOwnKind?: boolean;
  /** Whether a file is of this form, going by its first record, whose `keys` are in lower case. */
  fits(keys: readonly string[], record: object): boolean;
  parse(record: JsonRecord, settings: PrepareSettings): (Entry | Omitted)[];
}

const QUERY_KEYS = ["query", "question", "anchor"];
const ID_KEYS = ["query_id", "qid", "_id", "id"];
const TEXT_KEYS = ["text", "passage", "contents", "content", "passage_text", "page_content"];
const LABEL_KEYS = ["has_answer", "hasanswer", "is_selected"];
const POOL_KEYS = "ctxs passages contexts retrieved_contexts documents docs candidates hits results".split(
  " ",
);
export const POSITIVE = /^pos(itive)?s?(_?(ctxs|passages?))?$/;
export const NEGATIVE = /^(hard_?)?neg(ative)?s?(_?(ctxs|passages?|\d+))?$/;

export const FORMS: readonly Form[] = [
  {
    name: "HotpotQA's form",
    hasOwnKind: true,
    fits: (keys) => keys.includes("supporting_facts"),
    parse: pooled(HOTPOTQA),
  },
  {
    name: "MuSiQue's form",
    hasOwnKind: true,
    fits: (keys) => keys.includes("paragraphs") && keys.includes("question"),
    parse: pooled(MUSIQUE),
  },
  { name: "SQuAD's articles", fits: (keys) => keys.includes("paragraphs"), parse: squadArticle },
  {
    name: "SQuAD's rows",
    fits: (keys) => ["question", "context", "answers"].every((key) => keys.includes(key)),
    parse(record) {
      const fields = new Fields(record, "SQuAD");
      return [squadQuestion(fields, squadPassage(fields, fields), record.place)];
    },
  },
  { name: "DPR's training data", fits: (keys) => keys.includes("positive_ctxs"), parse: positivesApart },
  {
    name: "DPR's retrieved passages",
    fits: (keys, record) => keys.includes("ctxs") && !hasGrades(record),
    parse: retrieved,
  },
  { name: "query/pos/neg", fits: (keys) => keys.some((key) => POSITIVE.test(key)), parse: positivesApart },
  {
    name: "queries with their pools",
    fits: (keys, record) =>
      Object.values(record).some((value, at) => Array.isArray(value) && POOL_KEYS.includes(keys[at])) &&
      !hasGrades(record),
    parse: retrieved,
  },
];

/** A list with labels in it or beside it is read as a table. A passage's score or rating is not a label there. */
function hasGrades(record: object): boolean {
  const names = LABELS.filter((name) => !["score", "rating", "isselected"].includes(name));
  return fieldsIn([record]).some((field) =>
    (field.isList || field.path.length === 2) && aliasesOf(field).some((name) => names.includes(name))
  );
}

function pooled(set: PooledSet): Form["parse"] {
  return (record, settings) => {
    const example = set.parse(record, settings);
    if (typeof example === "string") return [{ reason: example }];
    const { id, query, candidates, relevant, fields, unanswerable } = example;
    const passages = candidates.map((one) => ({ ...one, grade: relevant.get(one.id) ?? 0 }));
    return [{ id, query, answers: answersIn(fields), passages, unanswerable }];
  };
}

function squadArticle(record: JsonRecord): (Entry | Omitted)[] {
  const article = new Fields(record, "SQuAD");
  return article.list("paragraphs").flatMap((value): (Entry | Omitted)[] => {
    const paragraph = article.inner(value);
    const passage = squadPassage(article, paragraph);
    const questions = paragraph.list("qas").map((one) =>
      squadQuestion(article.inner(one), passage, record.place)
    );
    return questions.length > 0 ? questions : [{ reason: "paragraphs without a question", passage }];
  });
}

function squadPassage(article: Fields, paragraph: Fields): Passage {
  const title = article.text("title", article.get("title") ?? "").replaceAll("_", " ");
  return { title, text: paragraph.text("context") };
}

function squadQuestion(fields: Fields, passage: Passage, place: string): Entry {
  const answers = fields.get("answers");
  const texts = isObject(answers) ? answers.text : answers;
  if (fields.isTrue("is_impossible") || (Array.isArray(texts) && texts.length === 0)) {
    // As a listed negative, its paragraph would be its whole pool.
    return { ...queryOf(fields, place), answers: [], passages: [], about: passage, unanswerable: true };
  }
  return { ...queryOf(fields, place), passages: [{ ...passage, grade: 1 }] };
}

/** Hard negatives go first, since a full pool keeps the first. */
function positivesApart(record: JsonRecord, { query }: PrepareSettings): Entry[] {
  const fields = new Fields(record, "queries with positive and negative passages");
  const keys = [...fieldsOf(record.value, record.place).keys()];
  const listed = (pattern: RegExp, grade: number): Labelled[] =>
    keys.filter((key) => pattern.test(key))
      .sort((a, b) => Number(b.startsWith("hard")) - Number(a.startsWith("hard")))
      .flatMap((key) =>
        [fields.get(key)].flat().map((value) => ({ ...passageOf(fields, key, value), grade }))
      );
  return [{
    ...queryOf(fields, record.place, query),
    passages: [...listed(POSITIVE, 1), ...listed(NEGATIVE, 0)],
  }];
}

function retrieved(record: JsonRecord, { query }: PrepareSettings): Entry[] {
  const fields = new Fields(record, "queries with retrieved passages");
  const key = POOL_KEYS.find((key) => Array.isArray(fields.get(key))) ?? "ctxs";
  const passages = fields.list(key).map((value, rank) => {
    const context = fields.inner(isObject(value) ? value : {});
    const grade = context.first(LABEL_KEYS) === undefined ? undefined : Number(context.isTrue(...LABEL_KEYS));
    return { ...passageOf(fields, key, value), grade, rank };
  });
  return [{ ...queryOf(fields, record.place, query), passages }];
}

function queryOf(fields: Fields, place: string, key?: string): Omit<Entry, "passages"> {
  const id = fields.first(ID_KEYS) ?? "";
  return {
    id: id === "" ? "" : parseId(id, `${place}: the id`),
    query: fields.text("query", fields.first(key === undefined ? QUERY_KEYS : [key]) ?? ""),
    answers: fields.answers,
  };
}

function passageOf(fields: Fields, key: string, value: unknown): Passage {
  if (!isObject(value)) return { title: "", text: fields.text(key, value ?? "") };
  const inner = fields.inner(value);
  const text = inner.text("text", inner.first(TEXT_KEYS) ?? "");
  // A title alone would hide that the text is under a key we do not know.
  return { title: text && inner.text("title", inner.get("title") ?? ""), text };
}

/** Refuses an entry that no example could hold. */
export function checkLengths({ query, passages }: Entry, place: string): void {
  const texts = [query, ...passages.flatMap(({ title, text }) => [title, text])];
  if (texts.every(({ length }) => length <= MAX_TEXT_LENGTH)) return;
  throw new InputError(`${place}: a text is over the limit of a million characters. Cut it into passages.`);
}
