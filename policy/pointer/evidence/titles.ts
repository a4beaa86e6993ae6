/** Passages come with a title, with one as their first line, or with none. One model has to rank all three. */
import { Random } from "../../../base/random.ts";
import type { Config } from "../../../configs/config.ts";
import { type Candidate, type Example, passageText } from "../../../ranking/example.ts";

/** A short line, perhaps a Markdown heading, with more text below it. */
const FIRST_LINE = /^\s{0,8}(?:#{1,6} )?(\S[^\r\n]{0,199})\r?\n\s*(?=\S)/;

/** A candidate with the title on its first line set apart. One that is a bare string has that string as its text. */
export function withTitleApart(candidate: Candidate): Candidate {
  if (candidate.title) return candidate;
  const text = passageText(candidate);
  const [line = "", title = ""] = text.match(FIRST_LINE) ?? [];
  return { ...candidate, title: title.trimEnd(), text: text.slice(line.length) };
}

const BEFORE_COLON = /^([^.:]{1,100}): /;
const CLAUSE = /^.{0,100}?(?=[(（,，、;:。]|\p{L}{3}\.\s|$)\p{L}*/su;
const MAX_WORDS = 6;

/**
 * What stands in for a missing title: the words before a colon, or the name that the text opens with. That ends at
 * punctuation, at a word that it repeats, or at its last capital before two words without one.
 */
export function subjectOf(text: string): string {
  const opening = text.slice(0, 100).trimStart();
  const label = opening.match(BEFORE_COLON)?.[1];
  if (label) return label;
  const words = opening.match(CLAUSE)![0].replace(/^(The|An?) /, "").trim().split(/\s+/).slice(0, MAX_WORDS);
  const isLower = (word = "a"): boolean => /^\p{Ll}/u.test(word);
  const end = words.findIndex((word, at) =>
    at > 0 && (word === words[0] || (isLower(word) && isLower(words[at + 1])))
  );
  return words.slice(0, end < 0 ? undefined : end).join(" ");
}

/** The shares of a pool's titles that training hides. Each example draws one. */
const HIDDEN = [0, 0, 0, 0.5, 1, 1];

/** Hides titles from the word features. The encodings stay, and rewards see the example as it was. */
export function withHiddenTitles(
  examples: readonly Example[],
  seed: number,
  { model }: Config,
): readonly Example[] {
  if (!model.infer_titles) return examples;
  const random = new Random(seed, "titles");
  return examples.map((example) => {
    const share = HIDDEN[random.below(HIDDEN.length)];
    const candidates = example.candidates.map((candidate) => {
      const { title, text } = withTitleApart(candidate);
      return title && text && random.next() < share ? { ...candidate, title: "", text } : candidate;
    });
    const isSame = candidates.every((candidate, index) => candidate === example.candidates[index]);
    return isSame ? example : { ...example, candidates, shuffled: { from: example } };
  });
}
