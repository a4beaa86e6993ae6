/** Run this to write the tiny encoders of tests/fixtures again, with their expected outputs. */
import { dirname } from "node:path";
import type { EncoderInput, Encoding } from "../../policy/nn/encoder/encoding.ts";
import { pythonWithTorch } from "../../scripts/python.ts";
import { expectedPath, PAIRS, TEXTS, TINY_ENCODERS, tinyEncoder } from "../policy/encoder/support.ts";

export interface Request {
  folder: string;
  inputs: EncoderInput[];
  maxTokens: number;
  /** Further inputs, which are only tokenized. */
  idsOnly?: EncoderInput[];
}

/** What Transformers and sentence-transformers make of each request. */
export async function askEncoders(
  requests: Request[],
): Promise<{ ids: number[][]; encodings: Encoding[] }[]> {
  const input = JSON.stringify(
    requests.map(({ folder, inputs, maxTokens, idsOnly = [] }) => ({
      folder,
      inputs,
      max_tokens: maxTokens,
      ids_only: idsOnly,
    })),
  );
  const python = await pythonWithTorch();
  return JSON.parse(await python.run([new URL("./python/encode.py", import.meta.url)], { input }));
}

export async function makeEncoderFixtures(): Promise<void> {
  const python = await pythonWithTorch();
  await python.run([
    new URL("./python/tiny_encoders.py", import.meta.url),
    dirname(tinyEncoder("bert-embedder")),
  ]);
  const requests = TINY_ENCODERS.map((name): Request => ({
    folder: tinyEncoder(name),
    ...name === "bert-embedder"
      ? { inputs: TEXTS.map((text) => [text]), maxTokens: 128 }
      : { inputs: PAIRS, maxTokens: 100 },
  }));
  const rounded = (_: string, value: unknown) => typeof value === "number" ? Number(value.toFixed(7)) : value;
  for (const [index, answer] of (await askEncoders(requests)).entries()) {
    const { inputs, maxTokens } = requests[index];
    const text = JSON.stringify({ inputs, maxTokens, ...answer }, rounded);
    await Deno.writeTextFile(expectedPath(TINY_ENCODERS[index]), text + "\n");
  }
}

if (import.meta.main) await makeEncoderFixtures();
