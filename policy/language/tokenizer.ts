import { Tokenizer as Pipeline } from "@huggingface/tokenizers";
import { z } from "zod";
import { InputError, messageOf } from "../../base/errors.ts";
import { range } from "../../base/lists.ts";
import { printable } from "../../base/text.ts";
import { checked, unsupported } from "../../storage/model_files.ts";

const decoderSchema = z.looseObject({ type: z.string() });

/** The library's own `Digits` step knows only 0 to 9, where Transformers' also splits off numerals such as ½. */
const splitSchema = z.looseObject({ type: z.string(), individual_digits: z.boolean().optional() })
  .transform((step) => {
    if (step.type !== "Digits") return step;
    const pattern = { Regex: step.individual_digits ? "\\p{N}" : "\\p{N}+" };
    return { type: "Split", pattern, behavior: "Isolated", invert: false };
  });

const tokenizerSchema = z.looseObject({
  pre_tokenizer: z.union([z.looseObject({ pretokenizers: z.array(splitSchema) }), splitSchema]).nullable(),
  model: z.looseObject({ type: z.string().default("BPE") }),
  decoder: decoderSchema.extend({ decoders: z.array(decoderSchema).default([]) }),
  added_tokens: z.array(z.looseObject({
    id: z.int().min(0),
    content: z.string().min(1),
    lstrip: z.boolean().default(false),
    rstrip: z.boolean().default(false),
  })).default([]),
});

/** A token that stands for markup, such as `<|im_end|>`. It may swallow the spaces to its left or right. */
export type AddedToken = z.infer<typeof tokenizerSchema>["added_tokens"][number];

/** Byte-level vocabularies write a visible Latin-1 byte as itself, and the others as the characters from U+0100 on. */
const HIDDEN_BYTES = range(256).filter((byte) =>
  byte <= 0x20 || (byte >= 0x7f && byte <= 0xa0) || byte === 0xad
);

const utf8 = new TextEncoder();

/** A model's `tokenizer.json`, with text and markup kept apart: no text ever encodes to an added token. */
export class Tokenizer {
  readonly added: readonly AddedToken[];
  readonly #pipeline: Pipeline;
  readonly #addedById: ReadonlyMap<number, AddedToken>;
  readonly #byteLevel: boolean;
  /** Whether a space is put before a text, as SentencePiece does. */
  readonly #addsSpace: boolean;

  constructor(json: unknown, path: string) {
    const parsed = checked(json, tokenizerSchema, path);
    if (parsed.model.type !== "BPE") throw unsupported(path, "model.type", parsed.model.type, "Only BPE is.");
    const decoders = [parsed.decoder, ...parsed.decoder.decoders].map(({ type }) => type);
    this.#byteLevel = decoders.includes("ByteLevel");
    if (!this.#byteLevel && !decoders.includes("ByteFallback")) {
      throw unsupported(path, "decoder.type", parsed.decoder.type, "Only ByteLevel and ByteFallback are.");
    }
    try {
      this.#pipeline = new Pipeline({ ...parsed, added_tokens: [] }, {});
    } catch (error) {
      throw new InputError(`${path} is not a usable tokenizer: ${printable(messageOf(error))}`);
    }
    this.added = parsed.added_tokens;
    this.#addedById = new Map(this.added.map((token) => [token.id, token]));
    this.#addsSpace = this.decode(this.encode("a")).join("") !== "a";
  }

  /** One more than the largest id. */
  get size(): number {
    return this.added.reduce(
      (size, { id }) => Math.max(size, id + 1),
      this.#pipeline.model?.vocab.length ?? 0,
    );
  }

  /** The id of one token, by its content. */
  idOf(content: string): number | undefined {
    return this.added.find((token) => token.content === content)?.id ?? this.#pipeline.token_to_id(content);
  }

  /** The tokens of a run of text that starts the input or, with `afterMarkup`, follows an added token. */
  encode(text: string, { afterMarkup = false } = {}): number[] {
    const { normalizer, pre_tokenizer: split, model } = this.#pipeline;
    if (text === "" || !model) return [];
    const normal = normalizer?.(text) ?? text;
    const words = split?.(normal, { section_index: Number(afterMarkup) }) ?? [normal];
    return model(words).flatMap((token: string) => model.tokens_to_ids.get(token) ?? []);
  }

  /** The tokens of `text` where it goes on from other text, with no space put before it. */
  encodeContinuation(text: string): number[] {
    if (!this.#addsSpace) return this.encode(text);
    // No token spans the end of a line, so the line break takes the space and is then left out.
    return this.encode(`\n${text}`).slice(this.encode("\n").length);
  }

  /** The text of each token. A character whose bytes lie in several tokens comes with the last of them. */
  decode(tokens: Iterable<number>): string[] {
    const decoder = new TextDecoder("utf-8", { ignoreBOM: true });
    const ids = [...tokens];
    return ids.map((id, index) => decoder.decode(this.#bytesOf(id), { stream: index < ids.length - 1 }));
  }

  #bytesOf(id: number): Uint8Array {
    const added = this.#addedById.get(id);
    if (added) return utf8.encode(added.content);
    const token = this.#pipeline.id_to_token(id);
    // Embeddings are padded with ids that have no token. If one is sampled, the text must show it.
    if (token === undefined) return utf8.encode("\uFFFD");
    if (this.#byteLevel) {
      return Uint8Array.from(token, (char) => HIDDEN_BYTES[char.charCodeAt(0) - 0x100] ?? char.charCodeAt(0));
    }
    const byte = /^<(0x[0-9A-F]{2})>$/.exec(token);
    return byte ? Uint8Array.of(Number(byte[1])) : utf8.encode(token.replaceAll("▁", " "));
  }
}
