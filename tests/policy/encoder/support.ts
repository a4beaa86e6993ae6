import assert from "node:assert/strict";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import type { Backend } from "../../../compute/backend.ts";
import { TextEncoder } from "../../../policy/nn/encoder/encoder.ts";
import type { EncoderInput, Encoding } from "../../../policy/nn/encoder/encoding.ts";
import { openEncoderFolder } from "../../../policy/nn/encoder/folder.ts";
import { EncoderTokenizer } from "../../../policy/nn/encoder/tokenizer.ts";

const FIXTURES = fileURLToPath(new URL("../../fixtures", import.meta.url));

export const TINY_ENCODERS = [
  "bert-cross-encoder",
  "bert-embedder",
  "roberta-cross-encoder",
  "mpnet-cross-encoder",
  "distilbert-cross-encoder",
] as const;
export const tinyEncoder = (name: typeof TINY_ENCODERS[number]) => join(FIXTURES, "models", name);
export const expectedPath = (name: string) => join(FIXTURES, "parity", `${name}.json`);

export const TEXTS = [
  "Which river runs through the city?",
  "The band was formed in 1994, and split up (twice!) before 2001.",
  "",
  " \t\r\n ",
  "  Crème brûlée, Ångström, naïve cafe\u0301; İstanbul, Straße ",
  "ΟΔΥΣΣΕΥΣ και Москва, ΣΣ",
  "東京は日本の首都です。𠮷野家でa𠀋bを見た。한국어 ｶﾀｶﾅ ＡＢＣ～",
  "กรุงเทพมหานครเป็นเมืองหลวง हिन्दी می\u200cخواهم",
  "nul\0 bell\x07 tab\tnext\x85line soft\xadhyphen zero\u200bwidth \ufeffmark \ufffd no\xa0break",
  "👩‍👩‍👧 🇸🇪 ok👍🏽 ❤️ ½ ﬁn ™ … x² ▁ a▁b",
  "x".repeat(150),
  "The film was shot in the city of its writer's birth. ".repeat(60),
];

const [SHORT, LONG] = [TEXTS[0], TEXTS.at(-1)!];

/** Either text, both or neither may be cut. */
export const PAIRS: EncoderInput[] = [
  ...TEXTS.map((text) => [SHORT, text] as const),
  ["", SHORT],
  [LONG, SHORT],
  [LONG, LONG],
];

export async function tokenizerOf(path: string) {
  return await EncoderTokenizer.open(await openEncoderFolder(path));
}

export async function encodeWith(backend: Backend, path: string, inputs: EncoderInput[], maxTokens: number) {
  using encoder = new TextEncoder(await openEncoderFolder(path), backend, maxTokens);
  return await encoder.encode(inputs);
}

export function assertEncodingsClose(actual: Encoding[], expected: Encoding[], tolerance = 1e-4) {
  assert.equal(actual.length, expected.length);
  expected.forEach(({ score, vector, truncated }, index) => {
    assert.equal(actual[index].truncated, truncated, `input ${index}`);
    assert.equal(actual[index].vector.length, vector.length);
    const errors = [
      actual[index].score - score,
      ...vector.map((value, i) => actual[index].vector[i] - value),
    ];
    const error = Math.max(...errors.map(Math.abs));
    assert.ok(error <= tolerance, `input ${index} is off by ${error}`);
  });
}

/** What Transformers and sentence-transformers gave for a tiny model. */
export function stored(name: typeof TINY_ENCODERS[number]) {
  return JSON.parse(Deno.readTextFileSync(expectedPath(name)));
}

export async function assertMatchesStored(backend: Backend, name: typeof TINY_ENCODERS[number]) {
  const { inputs, maxTokens, encodings } = stored(name);
  assertEncodingsClose(await encodeWith(backend, tinyEncoder(name), inputs, maxTokens), encodings);
  assert.equal(backend.liveTensors, 0);
}
