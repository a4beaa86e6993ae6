/** The steps in which `@huggingface/tokenizers` departs from the Rust library that Transformers uses. */
import { WhitespaceSplitPreTokenizer } from "@huggingface/tokenizers";
import { Buffer } from "node:buffer";

type Normalize = (text: string) => string;

type Settings = Readonly<Record<string, unknown>>;

interface Normalizer {
  readonly config: { readonly type: string };
  readonly normalizers?: readonly (Normalizer | null)[];
  normalize: Normalize;
}

interface PreTokenizer {
  readonly tokenizers?: readonly (PreTokenizer | null)[];
  pre_tokenize_text(text: string): string[];
}

export function patchNormalizer(step: Normalizer | null): void {
  if (step?.config.type === "BertNormalizer") step.normalize = bertNormalizer(step.config);
  if (step?.config.type === "Precompiled") step.normalize = precompiledNormalizer(step.config);
  step?.normalizers?.forEach(patchNormalizer);
}

/** The library splits at JavaScript's white space, which lacks U+0085 and includes U+FEFF. */
export function patchPreTokenizer(step: PreTokenizer | null): void {
  step?.tokenizers?.forEach(patchPreTokenizer);
  if (step instanceof WhitespaceSplitPreTokenizer) {
    step.pre_tokenize_text = (text) => text.match(/\P{White_Space}+/gu) ?? [];
  }
}

const INVISIBLE = /(?![\t\n\r])[\p{Cc}\p{Cf}\p{Co}\uFFFD]/gu;
const IDEOGRAPH =
  /[\u3400-\u4DBF\u4E00-\u9FFF\uF900-\uFAFF\u{20000}-\u{2A6DF}\u{2A700}-\u{2B81F}\u{2B920}-\u{2CEAF}\u{2F800}-\u{2FA1F}]/gu;

/** The library's own version misses ideographs past U+FFFF, and lowers a word's last Σ to ς. */
function bertNormalizer(settings: Settings): Normalize {
  return (text) => {
    if (settings.clean_text) text = text.replace(INVISIBLE, "").replace(/\s/g, " ");
    if (settings.handle_chinese_chars) text = text.replace(IDEOGRAPH, " $& ");
    if (settings.strip_accents ?? settings.lowercase) text = text.normalize("NFD").replace(/\p{Mn}/gu, "");
    return settings.lowercase ? text.replaceAll("Σ", "σ").toLowerCase() : text;
  };
}

/** The Rust library looks up a grapheme whole only if it has fewer bytes than this. */
const SHORT_GRAPHEME = 6;

/**
 * SentencePiece's table of replacements, which the library only approximates with NFKC. It is the size of a double-array
 * trie over UTF-8, that trie, and then the replacements, each ended by a zero.
 */
function precompiledNormalizer(settings: Settings): Normalize {
  const table = Buffer.from(String(settings.precompiled_charsmap), "base64");
  const trieEnd = 4 + table.readUInt32LE(0);
  const trie = new Uint32Array(new Uint8Array(table.subarray(4, trieEnd)).buffer);
  const offsetOf = (unit: number): number => (unit >>> 10) << ((unit & 0x200) >>> 6);
  const graphemes = new Intl.Segmenter("en");

  /** What replaces the shortest start of `text` that the table has. */
  const lookUp = (text: string): string | undefined => {
    let node = offsetOf(trie[0]);
    for (const byte of Buffer.from(text)) {
      const unit = trie[node ^= byte];
      if (byte === 0 || (unit & 0x800000ff) !== byte) return undefined;
      node ^= offsetOf(unit);
      if (unit & 0x100) {
        const start = trieEnd + (trie[node] & 0x7fffffff);
        return table.toString("utf8", start, table.indexOf(0, start));
      }
    }
  };
  const replace = ({ segment }: Intl.SegmentData): string =>
    (Buffer.byteLength(segment) < SHORT_GRAPHEME ? lookUp(segment) : undefined) ??
      Array.from(segment, (char) => lookUp(char) ?? char).join("");
  return (text) => Array.from(graphemes.segment(text), replace).join("");
}
