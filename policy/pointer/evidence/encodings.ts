/** What a text encoder reads of an evidence example, and what each candidate keeps of the result. */
import { setImmediate } from "node:timers/promises";
import { InputError } from "../../../base/errors.ts";
import { quote } from "../../../base/text.ts";
import type { ModelSettings } from "../../../configs/schema/model.ts";
import { type Candidate, type Example, passageText, type Span } from "../../../ranking/example.ts";
import type { Encoder, EncoderInput, Encoding } from "../../nn/encoder/encoding.ts";
import { prefixesOf } from "../../nn/encoder/modules.ts";
import { EncoderTokenizer } from "../../nn/encoder/tokenizer.ts";
import { windowsOf } from "../../nn/encoder/windows.ts";
import { cosine } from "../features.ts";
import { withTitleApart } from "./titles.ts";

/** Puts an embedder's cosine on about the scale of a cross-encoder's logit. */
const COSINE = { scale: 20, neutral: 0.5 } as const;

/** A query and its passages, as the encoder gets them. */
interface Reading {
  readonly query: string;
  readonly passages: readonly {
    /** A passage that is read whole has one window, without a span. */
    readonly windows: readonly { readonly text: string; readonly span?: Span }[];
    /** Whether some of it, or of its query, is in no window. */
    readonly isCut: boolean;
  }[];
}

/**
 * The examples with the encoding of its best window on every candidate. A cross-encoder reads each window with its
 * query. An embedder reads the two apart, and a candidate gets their cosine and its own embedding.
 */
export async function encodeEvidence(
  examples: readonly Example[],
  encoder: Encoder,
  settings: ModelSettings,
): Promise<Example[]> {
  const isEmbedder = encoder.folder.kind === "embedder";
  const read = await readerOf(encoder, settings);
  // A data set takes a while to tokenize, and the process has others to answer meanwhile.
  const readings = await Array.fromAsync(examples, (example) => setImmediate(read(example)));
  const inputs = readings.flatMap(({ query, passages }): EncoderInput[] => {
    const texts = passages.flatMap(({ windows }) => windows.map(({ text }) => text));
    return isEmbedder ? [query, ...texts].map((text) => [text]) : texts.map((text) => [query, text]);
  });
  const encodings = await encoder.encode(inputs);
  let next = 0;
  return examples.map((example, index) => {
    const query = isEmbedder ? encodings[next++] : undefined;
    const scoreOf = ({ score, vector }: Encoding): number =>
      query ? COSINE.scale * (cosine(query.vector, vector) - COSINE.neutral) : score;
    const candidates = readings[index].passages.map(({ windows, isCut }, place) => {
      const all = windows.map(({ span }): Encoding => {
        const encoding = encodings[next++];
        return { ...encoding, score: scoreOf(encoding), ...span && { window: span } };
      });
      const best = all.reduce((best, one) => one.score > best.score ? one : best);
      return {
        ...example.candidates[place],
        encoding: { ...best, truncated: isCut || all.at(-1)!.truncated },
      };
    });
    return { ...example, candidates };
  });
}

/** Beside a passage, a query takes at most half of the tokens. A title, which heads every window, takes half of the rest. */
async function readerOf(
  { folder, maxTokens }: Encoder,
  settings: ModelSettings,
): Promise<(example: Example) => Reading> {
  const tokenizer = await EncoderTokenizer.open(folder);
  const prefixes = prefixesOf(folder.modules, settings);
  const isPair = folder.kind === "cross-encoder";
  const room = tokenizer.room(isPair ? 2 : 1, maxTokens);
  const count = (text: string): number => tokenizer.idsOf(text).length;
  const startOf = (text: string, tokens: number): string =>
    text.slice(...windowsOf(text, tokens, count).next().value);
  const textOf = (candidate: Candidate): string => prefixes.passage + passageText(candidate);

  return (example) => {
    const candidates = settings.infer_titles ? example.candidates.map(withTitleApart) : example.candidates;
    const whole = prefixes.query + example.query;
    if (settings.encoder_windows === 1) {
      return {
        query: whole,
        passages: candidates.map((one) => ({ windows: [{ text: textOf(one) }], isCut: false })),
      };
    }
    const query = startOf(whole, isPair ? room / 2 : room);
    const left = isPair ? room - count(query) : room;
    const passages = candidates.map((candidate) => {
      const isCut = query !== whole;
      if (!candidate.text || tokenizer.idsOf(textOf(candidate), left).length <= left) {
        return { windows: [{ text: textOf(candidate) }], isCut };
      }
      const title = startOf(candidate.title, left / 2);
      const head = prefixes.passage + (title && `${title}: `);
      const spans = windowsOf(candidate.text, left - count(head), count).take(settings.encoder_windows)
        .toArray();
      return {
        windows: spans.map((span) => ({ text: head + candidate.text.slice(...span).trim(), span })),
        isCut: isCut || title !== candidate.title || spans.at(-1)![1] < candidate.text.length,
      };
    });
    return { query, passages };
  };
}

/** A sentence on the passages that the encoder did not read to their end, if there are any. */
export function describeCuts(examples: readonly Example[], maxTokens: number, windows: number): string[] {
  const passages = examples.flatMap(({ candidates }) => candidates);
  const cut = passages.filter(({ encoding }) => encoding?.truncated).length;
  if (cut === 0) return [];
  const start = `The encoder cut ${cut} of ${passages.length} passages`;
  return [
    windows === 1
      ? `${start} to ${maxTokens} tokens (model.encoder_tokens).`
      : `${start}, or their queries: it reads ${windows} windows (model.encoder_windows) of ${maxTokens} tokens ` +
        "(model.encoder_tokens), and a query gets half of each.",
  ];
}

/** @throws InputError unless the example has a query. */
export function checkEvidence({ id, task }: Example): void {
  if (task === "evidence") return;
  throw new InputError(`Example ${quote(id)} has a history, but this policy reads queries and passages.`);
}
