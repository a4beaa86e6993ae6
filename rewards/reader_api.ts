/** The calls to a reader behind an OpenAI-compatible API. They are made in the reward's actor. */
import OpenAI, { APIError } from "openai";
import { messageOf } from "../base/errors.ts";
import type { RewardSettings } from "../configs/schema/method.ts";
import type { Responder } from "./reward.ts";

export type ApiSettings = Pick<
  RewardSettings,
  "reader_url" | "reader_model" | "reader_tokens" | "reader_temperature"
>;

/** With `answer`, it asks for the log-probabilities of that as the prompt's continuation. Without, for a reply. */
export interface ReaderRequest {
  readonly prompt: string;
  readonly answer?: string;
  /** Whether it only finds out if the server has log-probabilities, so that a refusal is a result. */
  readonly isProbe?: boolean;
}

export interface ReaderReply {
  readonly text?: string;
  readonly logProbs?: readonly number[];
  /** The prompt does not fit the reader's context. */
  readonly tooLong?: boolean;
}

const TOO_LONG = /context.{0,20}(length|size|window)|prompt is too long/i;
const THINKING = /^.*<\/think>|<think>.*$/s;

export class ReaderApi implements Responder<ReaderRequest, ReaderReply> {
  readonly #key = Deno.env.get("OPENAI_API_KEY")?.trim();
  readonly #client: OpenAI;

  constructor(private readonly settings: ApiSettings) {
    // The package insists on a key, which a local server does not.
    this.#client = new OpenAI({ baseURL: settings.reader_url, apiKey: this.#key || "none", maxRetries: 0 });
  }

  async respond({ prompt, answer, isProbe }: ReaderRequest): Promise<ReaderReply> {
    try {
      if (answer === undefined) return { text: await this.#reply(prompt) };
      const logProbs = await this.#logProbs(prompt, answer);
      if (logProbs || isProbe) return { logProbs };
      throw new Error("The server gave no log-probabilities of the prompt, as it did at the run's start.");
    } catch (error) {
      if (isProbe && isRefusal(error)) return {};
      if (error instanceof APIError && error.status === 400 && TOO_LONG.test(error.message)) {
        return { tooLong: true };
      }
      throw this.#withoutKey(error);
    }
  }

  async #reply(prompt: string): Promise<string> {
    const { reader_model, reader_tokens, reader_temperature } = this.settings;
    const { choices } = await this.#client.chat.completions.create({
      model: reader_model!,
      messages: [{ role: "user", content: prompt }],
      temperature: reader_temperature,
      max_completion_tokens: reader_tokens,
    });
    if (!choices?.[0]?.message) throw new Error("The server's answer is no chat completion.");
    const text = (choices[0].message.content ?? "").replace(THINKING, "").trim();
    if (text !== "" || choices[0].finish_reason !== "length") return text;
    throw new Error(
      `The reader had not begun its reply after ${reader_tokens} tokens. Raise reward.reader_tokens.`,
    );
  }

  async #logProbs(prompt: string, answer: string): Promise<number[] | undefined> {
    const { choices } = await this.#client.completions.create({
      model: this.settings.reader_model!,
      prompt: `${prompt}${/\s$/.test(prompt) ? "" : " "}${answer}`,
      echo: true,
      logprobs: 1,
      max_tokens: 0,
    });
    const { tokens = [], token_logprobs = [] } = choices?.[0]?.logprobs ?? {};
    return answerLogProbs(tokens, token_logprobs, answer);
  }

  /** A server may quote the key that it refuses. The status and the headers decide when a call is tried again. */
  #withoutKey(error: unknown): Error {
    const causes = (error: unknown): string[] =>
      error ? [messageOf(error), ...causes((error as Error).cause)] : [];
    const said = causes(error).join(" ");
    const message = this.#key ? said.replaceAll(this.#key, "$OPENAI_API_KEY") : said;
    const { status, headers } = error as APIError;
    return Object.assign(new Error(message), { status, headers, stack: message });
  }
}

/**
 * The log-probabilities of an echo's last tokens, those that spell `answer`; nothing if the tokens are no echo. They are
 * counted from the end, since servers' offsets differ in whether they count a first special token.
 */
export function answerLogProbs(
  tokens: readonly string[],
  logProbs: readonly (number | null)[],
  answer: string,
): number[] | undefined {
  const lengthOf = (text: string): number => text.replace(/[\s▁Ġ]/g, "").length;
  let start = tokens.length;
  for (let left = lengthOf(answer); left > 0 && start > 0;) left -= lengthOf(tokens[--start]);
  const found = logProbs.slice(start).filter((value) => typeof value === "number");
  return start > 0 && found.length === tokens.length - start ? found : undefined;
}

/** Whether the server will not take this kind of request, as opposed to being busy or down. */
function isRefusal(error: unknown): boolean {
  if (!(error instanceof APIError) || [undefined, 408, 429].includes(error.status)) return false;
  return error.status < 500 || error.status === 501 || /echo|logprob/i.test(error.message);
}
