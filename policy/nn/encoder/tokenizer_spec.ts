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
  readonly templates: readonly [single: readonly Slot[], pair: readonly Slot[]];
  readonly maxTokens?: number;
}

const id = z.int().min(0);
const step = z.looseObject({ type: z.string() });
const piece = z.object({ id: z.string(), type_id: id });
const template = z.array(z.union([z.object({ SpecialToken: piece }), z.object({ Sequence: piece })]));
const namedId = z.tuple([z.string(), id]);

const processorSchema = z.discriminatedUnion("type", [
  z.object({ type: z.literal("BertProcessing"), cls: namedId, sep: namedId }),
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
  json.model.type ??= Array.isArray(json.model.vocab) ? "Unigram" : "WordPiece";
  const templates = templatesOf(json.post_processor, path);
  const slots = templates.flat();
  const ids = [
    largestIdOf(json.model, path),
    ...json.added_tokens.filter(({ special }) => !special).map(({ id }) => id),
    ...slots.flatMap((slot) => "ids" in slot ? slot.ids : []),
  ];
  if (ids.some((id) => id >= config.vocabulary) || slots.some(({ type }) => type >= config.tokenTypes)) {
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
  return { path, json, templates, maxTokens: settings.model_max_length ?? undefined };
}

function largestIdOf(model: TokenizerSpec["json"]["model"], path: string): number {
  if (model.type === "Unigram") return checked(model, unigramSchema, path).vocab.length - 1;
  if (model.type !== "WordPiece") {
    throw unsupported(path, "model.type", model.type, "Only WordPiece and Unigram are.");
  }
  return Object.values(checked(model, wordPieceSchema, path).vocab).reduce((a, b) => Math.max(a, b));
}

function templatesOf(processor: z.infer<typeof processorSchema>, path: string): TokenizerSpec["templates"] {
  if (processor.type === "BertProcessing") {
    const [cls, sep] = [processor.cls, processor.sep].map(([, id]) => [id]);
    const single = [{ type: 0, ids: cls }, { type: 0, text: 0 }, { type: 0, ids: sep }];
    return [single, [...single, { type: 1, text: 1 }, { type: 1, ids: sep }]];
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
