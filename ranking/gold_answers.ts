/** A question's gold answers. They judge a reader's reply, and stand in for labels that the data lacks. */
import { words } from "../base/words.ts";
import { type Example, isLabelled, passageText } from "./example.ts";
import { ratio } from "./gain.ts";

/** The keys under which data sets keep their answers. */
const ANSWER_KEYS = ["answers", "golden_answers", "answer"];

const ARTICLES = new Set(["a", "an", "the"]);

/** A passage that holds one of these words is no likelier to be evidence than any other. */
const VERDICTS = new Set(["yes", "no", "true", "false"]);

/** The distinct answers of a record: one, a list, or SQuAD's objects with a `text`. An example has them in its `fields`. */
export function answersIn(record: object = {}): string[] {
  const fields = new Map(Object.entries(record).map(([key, value]) => [key.trim().toLowerCase(), value]));
  const textsOf = (value: unknown): string[] =>
    Array.isArray(value)
      ? value.flatMap(textsOf)
      : typeof value === "object" && value !== null
      ? textsOf(Reflect.get(value, "text"))
      : [String(value ?? "").trim()];
  return [...new Set(ANSWER_KEYS.flatMap((key) => textsOf(fields.get(key))))].filter(Boolean);
}

/** SQuAD's F1: the overlap of a reply's words with those of the nearest answer, without punctuation and articles. */
export function answerF1(reply: string, answers: readonly string[]): number {
  const normalized = (text: string): string[] => {
    const all = words(text.replace(/\p{P}/gu, ""));
    const nouns = all.filter((word) => !ARTICLES.has(word));
    return nouns.length > 0 ? nouns : all;
  };
  const said = normalized(reply);
  const scores = answers.map(normalized).map((wanted) => {
    const left = [...wanted];
    for (const word of said) if (left.includes(word)) left.splice(left.indexOf(word), 1);
    return ratio(2 * (wanted.length - left.length), said.length + wanted.length);
  });
  return Math.max(0, ...scores);
}

/** The ids of the candidates whose title or text holds one of `answers`, word for word. */
export function holdersOf({ candidates }: Example, answers: readonly string[]): string[] {
  const phrases = answers.map((answer) => words(answer).join(" "))
    .filter((phrase) => phrase !== "" && !VERDICTS.has(phrase));
  if (phrases.length === 0) return [];
  return candidates.filter((candidate) => {
    const spaced = ` ${words(passageText(candidate)).join(" ")} `;
    return phrases.some((phrase) => spaced.includes(` ${phrase} `));
  }).map(({ id }) => id);
}

/**
 * What a supervised stage can learn from. An example without labels gets weak ones, the candidates that hold its
 * answer, or else is left out. Nothing may measure by these.
 */
export function withWeakLabels(examples: readonly Example[]): Example[] {
  return examples.flatMap((example) => {
    if (isLabelled(example)) return [example];
    const holders = holdersOf(example, answersIn(example.fields));
    return holders.length > 0 ? [{ ...example, relevant: new Map(holders.map((id) => [id, 1])) }] : [];
  });
}
