const NOT_ASCII = /[^\0-\x7f]/;
const ASCII_WORD = /[a-z0-9_]+/g;
const WORD = /[\p{L}\p{M}\p{N}_]+/gu;

/** Korean has spaces, but joins its particles to the word before them. */
const UNSPACED_SCRIPTS = ["Han", "Hiragana", "Katakana", "Hangul", "Thai", "Lao", "Khmer", "Myanmar"];
/** The long-vowel mark of Japanese belongs to no script. */
const UNSPACED = `[ー${UNSPACED_SCRIPTS.map((script) => `\\p{Script=${script}}`).join("")}]`;
const HAS_UNSPACED = new RegExp(UNSPACED, "u");
const UNSPACED_RUN = new RegExp(`(${UNSPACED}+)`, "u");
const CHARACTER = /.\p{M}*/gu;

/** Soft hyphens, joiners and variation selectors. A zero-width space does separate words. */
const INVISIBLE = /(?!\u200b)\p{Default_Ignorable_Code_Point}/gu;

/**
 * The words of `text` in order, in lower case and Unicode's compatibility form (NFKC). Scripts without spaces
 * give overlapping pairs of characters, which needs no dictionary.
 */
export function words(text: string): string[] {
  if (!NOT_ASCII.test(text)) return text.toLowerCase().match(ASCII_WORD) ?? [];
  const folded = fold(text);
  const runs = folded.match(WORD) ?? [];
  return HAS_UNSPACED.test(folded) ? runs.flatMap(splitUnspaced) : runs;
}

/** NFKC would join ™ to its word as "TM", and the Turkish İ keeps a second dot in lower case. */
function fold(text: string): string {
  return text.replace(INVISIBLE, "").replace(/[™℠]/g, " ").normalize("NFKC").toLowerCase()
    .replaceAll("i\u0307", "i");
}

function splitUnspaced(run: string): string[] {
  return run.split(UNSPACED_RUN).flatMap((part, index) => index % 2 === 1 ? pairs(part) : part || []);
}

function pairs(run: string): string[] {
  const characters = run.match(CHARACTER) ?? [];
  return characters.length === 1 ? [run] : characters.slice(1).map((second, at) => characters[at] + second);
}
