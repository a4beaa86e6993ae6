import { Buffer } from "node:buffer";
import { InputError } from "../../base/errors.ts";
import { quote } from "../../base/text.ts";
import type { Config } from "../../configs/config.ts";
import type { Example, Task } from "../../ranking/example.ts";
import { roomIn } from "../../ranking/limits.ts";
import { BLOCKS, SEPARATOR, spacing, spellings, TAGS } from "../../ranking/names.ts";
import { parseCompletion, phasesOf } from "../../ranking/parse.ts";
import { openingMessages, writePrompt } from "../../ranking/prompts.ts";
import type { Codec, Grammar, OpenBlock, Target } from "../codec.ts";
import type { Prompt, Reading } from "../group.ts";
import type { ChatTemplate, Frame } from "./chat.ts";
import { assemble, grammarOf, openBlockOf, type Pieces } from "./grammar.ts";
import type { Tokenizer } from "./tokenizer.ts";

/** Text of more characters than this for each token of the limit is taken not to fit, without being encoded. */
const MAX_CHARACTERS_PER_TOKEN = 32;

/** How a pretrained model reads and writes text. */
export interface Language {
  readonly tokenizer: Tokenizer;
  readonly chat: ChatTemplate;
  /** Supervised targets end with the first. */
  readonly stopTokens: readonly number[];
  readonly contextLength: number;
}

/** What surrounds the user's message: all the opening messages, or the system message alone. */
interface Frames {
  readonly whole: Frame;
  readonly short: Frame;
}

/** Encodes examples in a pretrained model's chat template, and parses its completions as text. */
export class TextCodec implements Codec {
  readonly stopTokens: ReadonlySet<number>;
  readonly #frames: Readonly<Record<Task, Frames>>;
  readonly #opensThinking: boolean;
  readonly #limit: number;

  constructor(private readonly language: Language, private readonly config: Config) {
    this.stopTokens = new Set(language.stopTokens);
    const framesOf = (task: Task): Frames => {
      const opening = openingMessages(task, config);
      return {
        whole: language.chat.frame(opening, config.prompt),
        short: language.chat.frame(opening.filter(({ role }) => role === "system"), config.prompt),
      };
    };
    this.#frames = { recommendation: framesOf("recommendation"), evidence: framesOf("evidence") };
    this.#opensThinking = this.#frames.evidence.whole.opensThinking;
    this.#limit = promptLimit(language.contextLength, config);
  }

  /** Throws what {@link prompt} would, but encodes only the prompts that may be too long. */
  check(example: Example): void {
    // A token holds at least one byte, and a run of text gains at most one token from a space put before it.
    const bytes = Buffer.byteLength(writePrompt(example, this.config, 1)) +
      2 * this.#frames[example.task].short.bytes;
    if (bytes > this.#limit && !this.#fitting(example, 1)) throw this.#tooLong(example);
  }

  /**
   * The whole prompt if it fits. Else it has no worked example, and keeps the most history items and words of each text
   * that it can.
   */
  prompt(example: Example, maxTokens = Infinity): Prompt {
    const limit = Math.min(maxTokens, this.#limit);
    const whole = this.#fitting(example, Infinity, limit, "whole");
    if (whole) return { tokens: whole, shortened: false };
    let tokens = this.#fitting(example, 1);
    if (!tokens) throw this.#tooLong(example);
    for (let fits = 1, tooMany = limit; tooMany - fits > 1;) {
      const keep = Math.min(2 * fits, (fits + tooMany) >> 1);
      const longer = this.#fitting(example, keep, limit);
      if (longer) [fits, tokens] = [keep, longer];
      else tooMany = keep;
    }
    return { tokens, shortened: true };
  }

  grammar(example: Example, { forTarget = false } = {}): Grammar | undefined {
    const { grammar, fill, empty_slates } = this.config.rollout;
    return grammar
      ? grammarOf(this.#pieces(example), {
        fill: fill && !forTarget,
        emptySlates: empty_slates,
        room: roomIn(example, this.config.limits),
      })
      : undefined;
  }

  write(example: Example, target: Target): Int32Array {
    const ending = this.config.rollout.grammar ? [] : this.language.stopTokens.slice(0, 1);
    return Int32Array.from([...assemble(this.#pieces(example), target), ...ending]);
  }

  openBlock(example: Example, written: readonly string[]): OpenBlock {
    return openBlockOf(this.#pieces(example), written);
  }

  read(example: Example, tokens: Int32Array): Reading {
    // The stop token is parsed as text, so that stopping too soon is trained like anything else in its place.
    const texts = this.language.tokenizer.decode(tokens);
    const { answer, trained } = parseCompletion(texts.join(""), example, this.config.prompt.format, {
      thinking: this.#opensThinking,
      naming: this.config.prompt,
    });
    const stopped = this.stopTokens.has(tokens[tokens.length - 1]);
    return {
      text: (stopped ? texts.slice(0, -1) : texts).join(""),
      answer,
      phases: phasesOf(texts, trained),
    };
  }

  #fitting(
    example: Example,
    keep: number,
    limit = this.#limit,
    frame: keyof Frames = "short",
  ): Int32Array | undefined {
    const message = writePrompt(example, this.config, keep);
    if (message.length > limit * MAX_CHARACTERS_PER_TOKEN) return undefined;
    const tokens = this.#frames[example.task][frame].encode(message);
    return tokens.length <= limit ? tokens : undefined;
  }

  #tooLong(example: Example): InputError {
    const [limit, hint] = this.config.prompt.max_tokens === undefined
      ? [
        `the model's context of ${this.language.contextLength} less rollout.max_tokens`,
        "lower rollout.max_tokens",
      ]
      : ["prompt.max_tokens", "raise prompt.max_tokens"];
    return new InputError(
      `Example ${quote(example.id)}: its prompt is longer than ${this.#limit} tokens (${limit}), ` +
        "even with one history item and one word of each text. " +
        `Give it fewer candidates or a shorter query, or ${hint}.`,
    );
  }

  #pieces(example: Example): Pieces {
    const { tokenizer } = this.language;
    const { prompt, reward } = this.config;
    const encode = (text: string): number[] => tokenizer.encodeContinuation(text);
    const { afterTag, betweenBlocks } = spacing(prompt);
    // A space belongs to the token after it, and a line break stands alone.
    const laterTag = (tag: string): number[] => (betweenBlocks + tag).split(/(?<=\n)/).flatMap(encode);
    // Closes, with nothing in it, a thinking block that the chat template opened.
    const endOfThinking = this.#opensThinking
      ? [encode("\n"), tokenizer.idOf("</think>") ?? encode("</think>"), encode("\n\n")].flat()
      : [];
    const blocks = BLOCKS[prompt.format].map((phase, index) => ({
      phase,
      open: index === 0 ? [...endOfThinking, ...encode(TAGS[phase][0])] : laterTag(TAGS[phase][0]),
      close: encode(TAGS[phase][1]),
      cap: reward[`${phase}_cap`],
    }));
    const spelt = spellings(example, prompt);
    const names = example.candidates.map(({ id }) => {
      const name = spelt.get(id)!;
      if (encode(name).length === 0) {
        throw new InputError(
          `Example ${quote(example.id)}: the tokenizer cannot write ${quote(name)}. Rename it.`,
        );
      }
      return [id, { first: encode(afterTag + name), later: encode(SEPARATOR + name) }] as const;
    });
    return { blocks, names: new Map(names) };
  }
}

function promptLimit(contextLength: number, { prompt, rollout }: Config): number {
  const limit = prompt.max_tokens ?? Math.max(1, contextLength - rollout.max_tokens);
  if (limit + rollout.max_tokens <= contextLength) return limit;
  const asked = prompt.max_tokens === undefined ? "a prompt" : `prompt.max_tokens (${prompt.max_tokens})`;
  throw new InputError(
    `The model's context of ${contextLength} tokens cannot hold ${asked} and rollout.max_tokens ` +
      `(${rollout.max_tokens}). Ask for fewer tokens.`,
  );
}
