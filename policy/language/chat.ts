import { Template } from "@huggingface/jinja";
import { join } from "node:path";
import { z } from "zod";
import { InputError, messageOf } from "../../base/errors.ts";
import { printable } from "../../base/text.ts";
import type { Message } from "../../ranking/prompts.ts";
import { readOptionalJson, readOptionalText } from "../../storage/model_files.ts";
import type { AddedToken, Tokenizer } from "./tokenizer.ts";

/** Stands in for a message while the template runs, so that the template never sees users' text. */
const MESSAGE = "\u{F0000}message\u{F0000}";

/** Llama 3's templates print today's date unless given one, and a prompt must not change overnight. */
const TEMPLATE_DATE = "26 Jul 2024";

/** For a base model, which has no template: the messages as paragraphs, and then a cue. */
export const PLAIN_TEXT = "{{ bos_token or '' }}{% for message in messages %}{{ message.content }}" +
  "{% if message.role == 'user' %}{{ '\\n\\nAnswer:\\n' }}{% else %}{{ '\\n\\n' }}{% endif %}{% endfor %}";

const token = z.union([z.string(), z.object({ content: z.string() }).transform(({ content }) => content)])
  .nullish();

const templates = z.array(z.object({ name: z.string(), template: z.string() }))
  .transform((named) => named.find(({ name }) => name === "default")?.template);

const settingsSchema = z.object({
  chat_template: z.union([z.string(), templates]).nullish(),
  bos_token: token,
  eos_token: token,
  pad_token: token,
  unk_token: token,
});

type Settings = z.infer<typeof settingsSchema>;

/** A model's chat template, and the special tokens that it may name. */
export class ChatTemplate {
  #hasSystemRole?: boolean;

  private constructor(
    readonly source: string,
    private readonly settings: Settings,
    private readonly tokenizer: Tokenizer,
    private readonly folder: string,
  ) {}

  static async open(folder: string, tokenizer: Tokenizer): Promise<ChatTemplate> {
    const read = (name: string): Promise<Settings | undefined> =>
      readOptionalJson(join(folder, name), settingsSchema);
    const settings = { ...await read("special_tokens_map.json"), ...await read("tokenizer_config.json") };
    const source = await readOptionalText(join(folder, "chat_template.jinja")) ?? settings.chat_template ??
      (await read("chat_template.json"))?.chat_template;
    return new ChatTemplate(source || PLAIN_TEXT, settings, tokenizer, folder);
  }

  /** The token that the template ends an answer with, then the tokenizer's end-of-text token, where they exist. */
  stopTokens(): number[] {
    const dialogue: Message[] = [{ role: "user", content: "?" }, { role: "assistant", content: MESSAGE }];
    const [, after = ""] = this.#render(dialogue, { add_generation_prompt: false }).split(MESSAGE);
    const [, endOfTurn] = splitMarkup(after, this.tokenizer.added);
    const endOfText = this.settings.eos_token ? this.tokenizer.idOf(this.settings.eos_token) : undefined;
    return [typeof endOfTurn === "object" ? endOfTurn.id : undefined, endOfText].filter((id) =>
      id !== undefined
    );
  }

  /** What the template puts around a user's message that follows `opening`, up to the model's turn. */
  frame(opening: readonly Message[] = [], { thinking = false } = {}): Frame {
    const [first, ...rest] = [...opening, { role: "user" as const, content: MESSAGE }];
    this.#hasSystemRole ??= this.#probeSystemRole();
    const messages = first.role === "system" && !this.#hasSystemRole
      ? rest.with(0, { role: "user", content: `${first.content}\n\n${rest[0].content}` })
      : [first, ...rest];
    const parts = this.#render(messages, { add_generation_prompt: true, enable_thinking: thinking })
      .split(MESSAGE);
    if (parts.length !== 2) {
      throw new InputError(`The chat template of ${this.folder} must show the user's message exactly once.`);
    }
    return new Frame(parts[0], parts[1], this.tokenizer);
  }

  /** Some templates, such as Mistral's first, refuse or drop a system message. */
  #probeSystemRole(): boolean {
    try {
      const dialogue: Message[] = [{ role: "system", content: MESSAGE }, { role: "user", content: "?" }];
      return this.#render(dialogue, { add_generation_prompt: true }).includes(MESSAGE);
    } catch {
      return false;
    }
  }

  #render(messages: readonly Message[], options: Readonly<Record<string, boolean>>): string {
    const tokens = Object.entries(this.settings).filter(([key, value]) => key.endsWith("_token") && value);
    const variables = { ...Object.fromEntries(tokens), messages, date_string: TEMPLATE_DATE, ...options };
    try {
      return new Template(this.source).render(variables);
    } catch (error) {
      throw new InputError(`The chat template of ${this.folder} failed: ${printable(messageOf(error))}`);
    }
  }
}

/** The markup around a message. It is encoded apart from the message, which therefore cannot forge any. */
export class Frame {
  /** Whether the model's turn starts inside a thinking block. */
  readonly opensThinking: boolean;
  /** The length of the markup in UTF-8. */
  readonly bytes: number;
  readonly #before: readonly Part[];
  readonly #after: readonly Part[];

  constructor(before: string, after: string, private readonly tokenizer: Tokenizer) {
    this.opensThinking = after.lastIndexOf("<think>") > after.lastIndexOf("</think>");
    this.bytes = new TextEncoder().encode(before + after).length;
    this.#before = splitMarkup(before, tokenizer.added);
    this.#after = splitMarkup(after, tokenizer.added);
  }

  /** The tokens before the message. */
  start(): Int32Array {
    return Int32Array.from(encodeParts(this.#before, this.tokenizer));
  }

  encode(message: string): Int32Array {
    // The message and the template's text on either side of it are encoded together: a token may span their boundaries.
    const run = `${this.#before.at(-1)}${message}${this.#after[0]}`;
    return Int32Array.from(
      encodeParts([...this.#before.slice(0, -1), run, ...this.#after.slice(1)], this.tokenizer),
    );
  }
}

/** Text and added tokens take turns, with text, which may be empty, first and last. */
type Part = string | AddedToken;

function splitMarkup(text: string, added: readonly AddedToken[]): Part[] {
  const present = added.filter(({ content }) => text.includes(content))
    .sort((a, b) => b.content.length - a.content.length);
  if (present.length === 0) return [text];
  const pattern = new RegExp(`(${present.map(({ content }) => RegExp.escape(content)).join("|")})`);
  return text.split(pattern).map((part) => present.find(({ content }) => content === part) ?? part);
}

function encodeParts(parts: readonly Part[], tokenizer: Tokenizer): number[] {
  return parts.flatMap((part, index) => {
    if (typeof part !== "string") return part.id;
    const [left, right] = [parts[index - 1], parts[index + 1]];
    const start = typeof left === "object" && left.rstrip ? part.trimStart() : part;
    const text = typeof right === "object" && right.lstrip ? start.trimEnd() : start;
    return tokenizer.encode(text, { afterMarkup: index > 0 });
  });
}
