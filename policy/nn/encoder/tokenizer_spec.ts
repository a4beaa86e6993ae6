/** Reads and checks the files that describe an encoder's tokenizer. */
import { join } from "node:path";
import { z } from "zod";
import { InputError } from "../../../base/errors.ts";
import { checked, readOptionalJson, unsupported } from "../../../storage/model_files.ts";
import type { BertConfig } from "./config.ts";

export const TOKENIZER_FILES = ["tokenizer.json", "tokenizer_config.json"] as const;

/** One part of what the model reads: special tokens, or one of the input's texts, by its index. */
export type Slot =
  & { readonly type: number }
  & ({ readonly ids: readonly number[] } | { readonly text: number });

export interface TokenizerSpec {
  readonly path: string;
  readonly json: z.infer<typeof tokenizerSchema>;
  /** The slots for one text, and for a pair. */
  readonly templates: readonly (readonly Slot[])[];
  /** The id of the token for what the vocabulary lacks. One of bytes lacks nothing. */
  readonly unknown?: number;
  readonly maxTokens?: number;
}

const id = z.int().min(0);
const step = z.looseObject({ type: z.string() });
const piece = z.object({ id: z.string(), type_id: id });
const template = z.array(z.union([z.object({ SpecialToken: piece }), z.object({ Sequence: piece })]));
const namedId = z.tuple([z.string(), id]);

const processorSchema = z.discriminatedUnion("type", [
  z.object({ type: z.literal(["BertProcessing", "RobertaProcessing"]), cls: namedId, sep: namedId }),
  z.object({
    type: z.literal("TemplateProcessing"),
    single: template,
    pair: template,
    special_tokens: z.record(z.string(), z.object({ ids: z.array(id) })),
  }),
]);

const tokenizerSchema = z.looseObject({
  normalizer: step.nullable(),
  pre_tokenizer: step,
  post_processor: processorSchema,
  model: z.looseObject({ type: z.string().optional(), vocab: z.unknown() }),
  added_tokens: z.array(z.looseObject({ id, content: z.string().min(1), special: z.boolean() })).default([]),
});

const wordPieceSchema = z.object({ vocab: z.record(z.string(), id), unk_token: z.string() })
  .refine(({ vocab, unk_token }) => Object.hasOwn(vocab, unk_token), "the vocabulary lacks the unk_token");
const unigramSchema = z.object({ vocab: z.array(z.tuple([z.string(), z.number()])), unk_id: id })
  .refine(({ vocab, unk_id }) => unk_id < vocab.length, "the vocabulary lacks the unk_id");

const bpeSchema = z.object({ vocab: z.record(z.string(), id), merges: z.array(z.unknown()) });

const settingsSchema = z.object({
  model_max_length: z.number().min(1).nullish(),
  do_lower_case: z.boolean().optional(),
  strip_accents: z.boolean().nullish(),
  tokenize_chinese_chars: z.boolean().optional(),
});

/** @throws InputError if the tokenizer is missing, not supported, or not this model's. */
export async function readTokenizerSpec(folder: string, config: BertConfig): Promise<TokenizerSpec> {
  const [path, settingsPath] = TOKENIZER_FILES.map((name) => join(folder, name));
  const json = await readOptionalJson(path, tokenizerSchema);
  if (!json) {
    throw new InputError(
      `${folder} has no tokenizer.json. Transformers writes one from vocab.txt: ` +
        "AutoTokenizer.from_pretrained(folder).save_pretrained(folder).",
    );
  }
  json.model.type ??= Array.isArray(json.model.vocab) ? "Unigram" : json.model.merges ? "BPE" : "WordPiece";
  const { largest, unknown } = vocabularyOf(json, path);
  // A model without token types reads all tokens as one type.
  const templates = templatesOf(json.post_processor, path)
    .map((slots) => config.tokenTypes > 0 ? slots : slots.map((slot) => ({ ...slot, type: 0 })));
  const slots = templates.flat();
  const ids = [
    largest,
    ...json.added_tokens.filter(({ special }) => !special).map(({ id }) => id),
    ...slots.flatMap((slot) => "ids" in slot ? slot.ids : []),
  ];
  if (
    ids.some((id) => id >= config.vocabulary) || slots.some(({ type }) => type >= (config.tokenTypes || 1))
  ) {
    throw new InputError(`${path} has tokens or token types that the model lacks. Use its own tokenizer.`);
  }
  const phrase = json.added_tokens.find(({ special, content }) => !special && content.includes(" "));
  if (phrase) throw unsupported(path, "added_tokens", phrase.content, "A token cannot hold a space.");

  const settings = await readOptionalJson(settingsPath, settingsSchema) ?? {};
  const { normalizer } = json;
  if (normalizer?.type === "BertNormalizer") {
    // Where the two files disagree, Transformers follows tokenizer_config.json.
    normalizer.lowercase = settings.do_lower_case ?? normalizer.lowercase;
    normalizer.strip_accents = settings.strip_accents ?? normalizer.strip_accents;
    normalizer.handle_chinese_chars = settings.tokenize_chinese_chars ?? normalizer.handle_chinese_chars;
  }
  return { path, json, templates, unknown, maxTokens: settings.model_max_length ?? undefined };
}

function vocabularyOf(
  { model, pre_tokenizer }: TokenizerSpec["json"],
  path: string,
): { largest: number; unknown?: number } {
  const largestIn = (vocab: Record<string, number>): number =>
    Object.values(vocab).reduce((a, b) => Math.max(a, b), 0);
  if (model.type === "Unigram") {
    const { vocab, unk_id } = checked(model, unigramSchema, path);
    return { largest: vocab.length - 1, unknown: unk_id };
  }
  if (model.type === "WordPiece") {
    const { vocab, unk_token } = checked(model, wordPieceSchema, path);
    return { largest: largestIn(vocab), unknown: vocab[unk_token] };
  }
  if (model.type === "BPE" && pre_tokenizer.type === "ByteLevel") {
    return { largest: largestIn(checked(model, bpeSchema, path).vocab) };
  }
  throw unsupported(path, "model.type", model.type, "Only WordPiece, Unigram and byte-level BPE are.");
}

function templatesOf(processor: z.infer<typeof processorSchema>, path: string): TokenizerSpec["templates"] {
  if (processor.type !== "TemplateProcessing") {
    const [cls, sep] = [processor.cls, processor.sep].map(([, id]) => [id]);
    const single = [{ type: 0, ids: cls }, { type: 0, text: 0 }, { type: 0, ids: sep }];
    const second = processor.type === "BertProcessing"
      ? [{ type: 1, text: 1 }, { type: 1, ids: sep }]
      : [{ type: 0, ids: sep }, { type: 0, text: 1 }, { type: 0, ids: sep }];
    return [single, [...single, ...second]];
  }
  const slotOf = (entry: z.infer<typeof template>[number]): Slot =>
    "Sequence" in entry
      ? { type: entry.Sequence.type_id, text: "AB".indexOf(entry.Sequence.id) }
      : { type: entry.SpecialToken.type_id, ids: processor.special_tokens[entry.SpecialToken.id]?.ids ?? [] };
  const [single, pair] = [processor.single.map(slotOf), processor.pair.map(slotOf)];
  const holds = (slots: readonly Slot[], texts: string): boolean =>
    slots.flatMap((slot) => "text" in slot ? [slot.text] : []).join() === texts &&
    slots.every((slot) => "text" in slot || slot.ids.length > 0) && "ids" in slots[0];
  if (holds(single, "0") && holds(pair, "0,1")) return [single, pair];
  const hint = "Each template must start with a known special token, and hold each text once, in order.";
  throw unsupported(path, "post_processor", processor, hint);
}
