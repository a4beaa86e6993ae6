/** Run this to write tests/fixtures/models and tests/fixtures/parity again. */
import { rmSync } from "node:fs";
import { join } from "node:path";
import { loadDataset } from "../../data/dataset.ts";
import { writePrompt } from "../../ranking/prompts.ts";
import { pythonWithTorch } from "../../scripts/python.ts";
import { configFor, FIXTURES, LISTENER, QUESTION } from "../support/models.ts";
import { makeEncoderFixtures } from "./encoders.ts";

/** Writes `out/models/FAMILY`, a tiny random model, and `out/parity/FAMILY`, what PyTorch computes with it. */
export async function makeFixtures(out: string, seed: number, wide = false): Promise<void> {
  const config = configFor("model");
  const { train } = await loadDataset(config.data);
  const corpus = [...train.slice(0, 60), ...Array(20).fill(QUESTION)].map((each) =>
    writePrompt(each, config)
  );
  // The prompts differ in length, so that they are padded; the last is read in more than one chunk.
  const messages = ["Hi", writePrompt(LISTENER, config), writePrompt(QUESTION, config)];
  const python = await pythonWithTorch();
  const input = JSON.stringify({ out, seed, corpus, messages, wide });
  await python.run([new URL("./python/make_fixtures.py", import.meta.url)], { input });
}

if (import.meta.main) {
  for (const name of ["models", "parity"]) rmSync(join(FIXTURES, name), { recursive: true, force: true });
  await makeFixtures(FIXTURES, 1);
  await makeEncoderFixtures();
}
