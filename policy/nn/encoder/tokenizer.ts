import { Tokenizer as Pipeline } from "@huggingface/tokenizers";
import { InputError, messageOf } from "../../../base/errors.ts";
import { sum } from "../../../base/lists.ts";
import { printable } from "../../../base/text.ts";
import type { EncoderInput } from "./encoding.ts";
import type { EncoderFolder } from "./folder.ts";
import { readTokenizerSpec, type TokenizerSpec } from "./tokenizer_spec.ts";
import { patchNormalizer, patchPreTokenizer } from "./tokenizer_steps.ts";

/** An input as the model reads it. */
export interface Tokenized {
  readonly ids: readonly number[];
  readonly types: readonly number[];
  /** Where the tokens of the last text lie, without the special tokens around them. */
  readonly passage: readonly [start: number, end: number];
  readonly truncated: boolean;
}

/** Text past this is never looked at, however few tokens came before it. */
export const MAX_CHARACTERS = 100_000;

/** No token spans the start of a space, so a text is read word by word, and only as far as needed. */
const WORD = / *[^ ]{1,8192}| +/gu;

/** Byte-level BPE has tokens for runs of any white space, so those stay whole. */
const BYTE_LEVEL_WORD = /\p{White_Space}*\P{White_Space}{1,8192}|\p{White_Space}+/gu;

const WORD_CACHE = { count: 200_000, length: 32 } as const;

/** How many tokens each text keeps, as under Transformers' "longest_first". */
export function longestFirst([first, second = 0]: readonly number[], room: number): [number, number] {
  const shorter = Math.min(first, second, Math.floor(room / 2));
  const longer = Math.min(Math.max(first, second), room - shorter);
  return first > second ? [longer, shorter] : [shorter, longer];
}

/** An encoder's tokenizer. Text stays text: "[SEP]" in a passage is not the special token. */
export class EncoderTokenizer {
  static readonly #opened = new WeakMap<object, EncoderTokenizer>();
  readonly unknown?: number;
  readonly #word: RegExp;
  readonly #pipeline: Pipeline;
  readonly #templates: TokenizerSpec["templates"];
  readonly #words = new Map<string, readonly number[]>();

  private constructor(
    { path, json, templates, unknown }: TokenizerSpec,
    private readonly lowercases: boolean,
  ) {
    this.#templates = templates;
    this.unknown = unknown;
    const { type, add_prefix_space } = json.pre_tokenizer;
    this.#word = type === "ByteLevel" && !add_prefix_space ? BYTE_LEVEL_WORD : WORD;
    try {
      this.#pipeline = new Pipeline(
        { ...withoutSpecialTokens(json), post_processor: null, decoder: null },
        {},
      );
      patchNormalizer(this.#pipeline.normalizer);
      patchPreTokenizer(this.#pipeline.pre_tokenizer);
    } catch (error) {
      throw new InputError(`${path} is not a usable tokenizer: ${printable(messageOf(error))}`);
    }
  }

  /** Reads the vocabulary once for each `folder`. */
  static async open(folder: Omit<EncoderFolder, "fingerprint">): Promise<EncoderTokenizer> {
    const { path, config, modules } = folder;
    const tokenizer = this.#opened.get(folder) ??
      new EncoderTokenizer(await readTokenizerSpec(path, config), modules.lowercases);
    this.#opened.set(folder, tokenizer);
    return tokenizer;
  }

  /** How many tokens are left for an input of this many texts. @throws InputError if there is none for each. */
  room(texts: number, maxTokens: number): number {
    const special = sum(this.#templates[texts - 1].map((slot) => "ids" in slot ? slot.ids.length : 0));
    if (maxTokens - special >= texts) return maxTokens - special;
    const hint = `Allow ${special + texts} or more.`;
    throw new InputError(`A limit of ${maxTokens} tokens leaves the encoder no room for text. ${hint}`);
  }

  /** @throws InputError if `maxTokens` leaves no room for text. */
  tokenize(input: EncoderInput, maxTokens: number): Tokenized {
    const template = this.#templates[input.length - 1];
    const room = this.room(input.length, maxTokens);
    let texts = input.map((text) => this.idsOf(text, room));
    // If both texts overflow, the longer keeps the odd token, so both are read until one ends.
    for (let enough = room; texts.length === 2 && texts.every(({ length }) => length > enough); enough *= 2) {
      texts = input.map((text) => this.idsOf(text, 2 * enough));
    }
    const kept = longestFirst(texts.map(({ length }) => length), room);
    const parts = template.map((slot) =>
      "ids" in slot ? slot.ids : texts[slot.text].slice(0, kept[slot.text])
    );
    const last = template.findLastIndex((slot) => "text" in slot);
    const start = sum(parts.slice(0, last).map(({ length }) => length));
    return {
      ids: parts.flat(),
      types: parts.flatMap((part, index) => part.map(() => template[index].type)),
      passage: [start, start + parts[last].length],
      truncated: input.some((text, index) =>
        texts[index].length > kept[index] || text.length > MAX_CHARACTERS
      ),
    };
  }

  /** The first tokens of `text`: all of them, or more than `enough`. */
  idsOf(text: string, enough = Infinity): number[] {
    const ids: number[] = [];
    for (const [word] of text.slice(0, MAX_CHARACTERS).matchAll(this.#word)) {
      for (const id of this.#words.get(word) ?? this.#split(word)) ids.push(id);
      if (ids.length > enough) break;
    }
    return ids;
  }

  #split(word: string): readonly number[] {
    const { ids } = this.#pipeline.encode((this.lowercases ? word.toLowerCase() : word).toWellFormed());
    if (this.#words.size === WORD_CACHE.count) this.#words.clear();
    if (word.length <= WORD_CACHE.length) this.#words.set(word, ids);
    return ids;
  }
}

/** A Unigram vocabulary lists the special tokens too. With a space in its name, an entry matches no text. */
function withoutSpecialTokens(json: TokenizerSpec["json"]): TokenizerSpec["json"] {
  const { model, added_tokens: added } = json;
  const special = new Set(added.filter(({ special }) => special).map(({ id }) => id));
  const vocab = Array.isArray(model.vocab)
    ? model.vocab.map((entry, id) => special.has(id) ? [` ${entry[0]}`, entry[1]] : entry)
    : model.vocab;
  return { ...json, model: { ...model, vocab }, added_tokens: added.filter(({ special }) => !special) };
}
