import type { Backend } from "../../compute/backend.ts";
import type { Example } from "../../ranking/example.ts";
import { generate } from "../nn/sampling/generate.ts";
import type { Transformer } from "../nn/transformer/transformer.ts";
import { type Catalogue, START } from "./catalogue.ts";

/** The item model as a plain scorer: each candidate's chance, within its pool, of following the history. */
export async function nextItemChances(
  backend: Backend,
  transformer: Transformer,
  catalogue: Catalogue,
  examples: readonly Example[],
  temperature = 1,
): Promise<Float32Array[]> {
  const chances = examples.map(({ candidates }) => new Float32Array(candidates.length).fill(1));
  const requests = examples.map((example, index) => {
    const pool = catalogue.pool(example);
    const note = (probabilities: Float32Array): number => {
      chances[index].set(probabilities.subarray(0, pool.length));
      return chances[index].findIndex((chance) => chance > 0);
    };
    const start = { allowed: pool, next: () => start };
    const prompt = Int32Array.of(START, ...catalogue.history(example).tokens);
    return { prompt, grammar: { alphabet: pool, start }, samplers: [note] };
  });
  await generate(backend, transformer, requests, { temperature, maxTokens: 1, stopTokens: new Set() });
  return chances;
}
