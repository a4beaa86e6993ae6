/** Whether an encoder's vocabulary covers the script that some texts are written in. */
import { InputError } from "../../../base/errors.ts";
import { Random } from "../../../base/random.ts";
import { quote } from "../../../base/text.ts";
import type { EncoderFolder } from "./folder.ts";
import { EncoderTokenizer } from "./tokenizer.ts";

const MULTILINGUAL = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2";

const SAMPLE = { texts: 200, characters: 300 } as const;
/** The share of letters that may be unreadable, such as foreign names. */
const MAX_UNREADABLE = 1 / 3;
/** A vocabulary that was not made for a script spells its words out, at this many tokens a letter or more. */
const SPELLED_OUT = 0.85;
/** One of this size is multilingual, and the best there is even for the scripts that it spells out. */
const LARGE_VOCABULARY = 100_000;
/** Where a character is a word or a syllable, one token each is normal. */
const SYLLABLE = /[\p{Script=Han}\p{Script=Hiragana}\p{Script=Katakana}\p{Script=Hangul}]/u;
const NOT_LATIN = /(?!\p{Script=Latin})\p{L}/u;

/** @param texts By what an error calls them. @throws InputError if the encoder cannot read one of the lists. */
export async function checkScript(
  folder: Omit<EncoderFolder, "fingerprint">,
  texts: Readonly<Record<string, readonly string[]>>,
): Promise<void> {
  for (const [name, all] of Object.entries(texts)) {
    const words = sampleWords(all);
    const shareOf = (some: readonly string[]): number =>
      letters(some.join("")) / (letters(words.join("")) || 1);
    const others = words.filter((word) => NOT_LATIN.test(word));
    if (shareOf(others) <= MAX_UNREADABLE) continue;
    const tokenizer = await EncoderTokenizer.open(folder);
    const unreadable = others.filter((word) => !canRead(tokenizer, folder.config.vocabulary, word));
    if (shareOf(unreadable) <= MAX_UNREADABLE) continue;
    throw new InputError(
      `model.encoder cannot read the script of the ${name}: ${
        Math.round(100 * shareOf(unreadable))
      }% of their letters ` +
        `are in words that it does not know, such as ${quote(unreadable[0])}. ` +
        `Use a multilingual one: --set model.encoder=${MULTILINGUAL}`,
    );
  }
}

function sampleWords(texts: readonly string[]): string[] {
  const segmenter = new Intl.Segmenter("en", { granularity: "word" });
  return new Random(0).shuffled(texts).slice(0, SAMPLE.texts)
    .flatMap((text) =>
      Array.from(segmenter.segment(text.slice(0, SAMPLE.characters)), ({ segment }) => segment)
    );
}

function canRead(tokenizer: EncoderTokenizer, vocabulary: number, word: string): boolean {
  const ids = tokenizer.idsOf(word);
  if (ids.includes(tokenizer.unknown!)) return false;
  // A word's first token may be its space alone.
  const tokens = ids.length - 1;
  return vocabulary >= LARGE_VOCABULARY ||
    (SYLLABLE.test(word)
      ? tokens <= letters(word)
      : tokens <= 1 || tokens < SPELLED_OUT * (letters(word) - 1));
}

function letters(text: string): number {
  return text.match(/\p{L}/gu)?.length ?? 0;
}
