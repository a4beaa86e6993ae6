import assert from "node:assert/strict";
import { join } from "node:path";
import type { Backend } from "../../compute/backend.ts";
import { overlay, type Table } from "../../configs/table.ts";
import type { ScoredGroup } from "../../policy/group.ts";
import { openPolicy } from "../../policy/kinds.ts";
import { openPretrained } from "../../policy/language/base_model.ts";
import { openAdapter } from "../../policy/language/peft.ts";
import { Trainer } from "../../policy/training/trainer.ts";
import { LISTENER, specFor } from "./models.ts";
import { decodeSafetensors } from "./safetensors.ts";

interface Completion {
  tokens: number[];
  phases: number[];
  logProbs: number[];
  sampled: number[];
  advantage: { slate: number; rank: number };
}

interface Measured {
  config: Table;
  groups: { prompt: number[]; completions: Completion[] }[];
  loss: number;
}

/** A tiny model under `root`, which tests/reference/make_fixtures.ts wrote, and one way of training it. */
export interface ParityCase {
  root: string;
  family: string;
  training: "full" | "lora";
  settings?: Table;
}

function expectedOf(root: string, family: string): { messages: string[]; full: Measured; lora: Measured } {
  return JSON.parse(Deno.readTextFileSync(join(root, "parity", family, "expected.json")));
}

export async function assertPromptParity(root: string, family: string): Promise<void> {
  const { messages, full } = expectedOf(root, family);
  const folder = join(root, "models", family);
  const frame = (await openPretrained(folder)).language.chat.frame();
  assert.deepEqual(messages.map((text) => [...frame.encode(text)]), full.groups.map(({ prompt }) => prompt));
}

/**
 * Asserts that every log-probability is within 1e-4 of PyTorch's, and that each weight's gradient is within 1e-3 of
 * it, relative to that gradient's norm. Gives the largest differences.
 */
export async function assertParity(backend: Backend, { root, family, training, settings = {} }: ParityCase) {
  const expected = expectedOf(root, family)[training];
  const parity = join(root, "parity", family);
  const spec = await specFor(join(root, "models", family), overlay(expected.config, settings));
  using policy = await openPolicy(spec, backend);
  using trainer = new Trainer(policy);
  // RL finds a new adapter, which changes nothing, so the KL reference is the base model.
  await trainer.begin("rl");
  if (training === "lora") await policy.loadWeights(await openAdapter(parity), parity);
  const groups = expected.groups.map(groupOf);

  const logProbs = (await trainer.logProbs(groups)).flat().flatMap((values) => [...values]);
  const wanted = expected.groups.flatMap(({ completions }) => completions.flatMap((each) => each.logProbs));
  assert.equal(logProbs.length, wanted.length);
  const logProbError = Math.max(...wanted.map((value, index) => Math.abs(value - logProbs[index])));
  assert.ok(logProbError < 1e-4, `log-probabilities differ by ${logProbError}`);

  const { loss, gradients } = await trainer.gradients(groups);
  assert.ok(Math.abs(loss - expected.loss) < 1e-4, `the loss is ${loss}, not ${expected.loss}`);
  const reference = decodeSafetensors(
    Deno.readFileSync(join(parity, `${training}_gradients.safetensors`)),
    parity,
  );
  assert.deepEqual(Object.keys(gradients).sort(), Object.keys(reference).sort());
  const errors = Object.entries(reference).map(([name, { data }]) => {
    const error = norm(gradients[name].map((value, index) => value - data[index])) / norm(data);
    assert.ok(error < 1e-3, `the gradient of ${name} differs by ${error} of its norm`);
    return error;
  });
  return { logProbError, gradientError: Math.max(...errors) };
}

function norm(values: Float32Array): number {
  return Math.sqrt(values.reduce((sum, value) => sum + value * value, 0));
}

function groupOf({ prompt, completions }: Measured["groups"][number]): ScoredGroup {
  return {
    example: LISTENER,
    prompt: { tokens: Int32Array.from(prompt), shortened: false },
    completions: completions.map(({ tokens, phases, sampled }) => ({
      text: "",
      answer: {},
      tokens: Int32Array.from(tokens),
      phases: Uint8Array.from(phases),
      logProbs: Float32Array.from(sampled),
    })),
    advantages: completions.map(({ advantage }) => advantage),
  };
}
