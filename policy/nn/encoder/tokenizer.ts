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

const WORD_CACHE = { count: 200_000, length: 32 } as const;

/** How many tokens each text keeps, as under Transformers' "longest_first". */
export function longestFirst([first, second = 0]: readonly number[], room: number): [number, number] {
  const shorter = Math.min(first, second, Math.floor(room / 2));
  const longer = Math.min(Math.max(first, second), room - shorter);
  return first > second ? [longer, shorter] : [shorter, longer];
}

/** An encoder's tokenizer. Text stays text: "[SEP]" in a passage is not the special token. */
export class EncoderTokenizer {
  readonly #pipeline: Pipeline;
  readonly #templates: TokenizerSpec["templates"];
  readonly #words = new Map<string, readonly number[]>();

  private constructor({ path, json, templates }: TokenizerSpec, private readonly lowercases: boolean) {
    this.#templates = templates;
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

  static async open({ path, config, modules }: EncoderFolder): Promise<EncoderTokenizer> {
    return new EncoderTokenizer(await readTokenizerSpec(path, config), modules.lowercases);
  }

  /** @throws InputError if `maxTokens` leaves no room for text. */
  tokenize(input: EncoderInput, maxTokens: number): Tokenized {
    const template = this.#templates[input.length - 1];
    const special = sum(template.map((slot) => "ids" in slot ? slot.ids.length : 0));
    const room = maxTokens - special;
    if (!(room >= input.length)) {
      const hint = `Allow ${special + input.length} or more.`;
      throw new InputError(`A limit of ${maxTokens} tokens leaves the encoder no room for text. ${hint}`);
    }
    let texts = input.map((text) => this.#read(text, room));
    // If both texts overflow, the longer keeps the odd token, so both must be read to their ends.
    if (texts.length === 2 && texts.every(({ length }) => length > room)) {
      texts = input.map((text) => this.#read(text, Infinity));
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
  #read(text: string, enough: number): number[] {
    const ids: number[] = [];
    for (const [word] of text.slice(0, MAX_CHARACTERS).toWellFormed().matchAll(WORD)) {
      for (const id of this.#words.get(word) ?? this.#split(word)) ids.push(id);
      if (ids.length > enough) break;
    }
    return ids;
  }

  #split(word: string): readonly number[] {
    const { ids } = this.#pipeline.encode(this.lowercases ? word.toLowerCase() : word);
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
