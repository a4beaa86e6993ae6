/** What a text encoder reads of an evidence example, and what each candidate keeps of the result. */
import { InputError } from "../../../base/errors.ts";
import { quote } from "../../../base/text.ts";
import { type Example, passageText } from "../../../ranking/example.ts";
import type { EncoderKind } from "../../nn/encoder/config.ts";
import type { Encode, EncoderInput } from "../../nn/encoder/encoding.ts";
import { cosine } from "../features.ts";

/** Puts an embedder's cosine on about the scale of a cross-encoder's logit. */
const COSINE = { scale: 20, neutral: 0.5 } as const;

/**
 * The examples with an encoding on every candidate. A cross-encoder reads each passage with its query. An embedder
 * reads the two apart, and a candidate gets their cosine and its own embedding.
 */
export async function encodeEvidence(
  examples: readonly Example[],
  kind: EncoderKind,
  encode: Encode,
): Promise<Example[]> {
  const inputs = examples.flatMap(({ query, candidates }): EncoderInput[] =>
    kind === "embedder"
      ? [[query], ...candidates.map((candidate) => [passageText(candidate)] as const)]
      : candidates.map((candidate) => [query, passageText(candidate)])
  );
  const encodings = await encode(inputs);
  let next = 0;
  return examples.map((example) => {
    const query = kind === "embedder" ? encodings[next++] : undefined;
    const candidates = example.candidates.map((candidate) => {
      const encoding = encodings[next++];
      const score = query
        ? COSINE.scale * (cosine(query.vector, encoding.vector) - COSINE.neutral)
        : encoding.score;
      return { ...candidate, encoding: { ...encoding, score } };
    });
    return { ...example, candidates };
  });
}

/** A sentence on the passages that the encoder did not read to their end, if there are any. */
export function describeCuts(examples: readonly Example[], maxTokens: number): string[] {
  const passages = examples.flatMap(({ candidates }) => candidates);
  const cut = passages.filter(({ encoding }) => encoding?.truncated).length;
  if (cut === 0) return [];
  return [
    `The encoder cut ${cut} of ${passages.length} passages to ${maxTokens} tokens (model.encoder_tokens).`,
  ];
}

/** @throws InputError unless the example has a query. */
export function checkEvidence({ id, task }: Example): void {
  if (task === "evidence") return;
  throw new InputError(`Example ${quote(id)} has a history, but this policy reads queries and passages.`);
}
