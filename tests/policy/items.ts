import assert from "node:assert/strict";
import { range } from "../../base/lists.ts";
import { Random } from "../../base/random.ts";
import { openCpuBackend } from "../../compute/cpu/backend.ts";
import { parseConfig } from "../../policy/config.ts";
import { describePolicy, openPolicy } from "../../policy/kinds.ts";
import { decodeSafetensors, encodeSafetensors } from "../support/safetensors.ts";

export const backend = await openCpuBackend({ threads: 1 });

export function example(id, history, pool, relevant = pool.slice(0, 1)) {
  return {
    id,
    task: "recommendation",
    history,
    query: "",
    candidates: pool.map((id) => ({ id, title: "", text: "" })),
    relevant: new Map(relevant.map((id) => [id, 1])),
  };
}

const names = range(24).map((index) => `item ${index}`);

/** Each history is followed by the item after its last. Histories and pools differ in length. */
export const examples = range(24).map((index) => {
  const random = new Random("items", index);
  const next = names[(index + 1) % names.length];
  const others = random.shuffled(names.filter((name) => name !== next && name !== names[index]));
  const history = [...others.splice(0, index % 4), names[index]];
  return example(`e${index}`, history, random.shuffled([next, ...others.slice(0, 5 + index % 2)]), [next]);
});

/** A tiny item model whose weights are large enough for every one of them to matter. */
export async function itemPolicy(overrides = {}, on = backend) {
  const config = parseConfig({
    model: { policy: "item", width: 16, heads: 2, kv_heads: 1 },
    reward: { slate_cap: 4, rank_cap: 3 },
    ...overrides,
  });
  const policy = await openPolicy(
    await describePolicy(config, { train: examples, validation: [], test: [] }),
    on,
  );
  const random = new Random("noise");
  await editWeights(policy, (tensors) => {
    for (const name of Object.keys(tensors).sort()) {
      tensors[name].data.forEach((value, index, data) => data[index] = value + 0.2 * random.normal());
    }
  });
  return policy;
}

export async function editWeights(policy, edit) {
  const tensors = decodeSafetensors(await policy.exportWeights(), "test");
  edit(tensors);
  await policy.importWeights(encodeSafetensors(tensors));
}

export function sample(policy, count = 3, seed = 0) {
  return policy.sample(examples.slice(0, count).map((example, index) => ({ example, seed: seed + index })));
}

/** All the numbers in arrays and records of any depth. */
export function flat(values): number[] {
  return typeof values === "number" ? [values] : Object.values(values).flatMap(flat);
}

export function assertNear(actual, expected, tolerance = 2e-5) {
  const [found, wanted] = [flat(actual), flat(expected)];
  assert.equal(found.length, wanted.length);
  assert.ok(wanted.some((value) => value !== 0), "nothing to compare with");
  wanted.forEach((value, index) => {
    assert.ok(Math.abs(found[index] - value) <= tolerance, `value ${index} is ${found[index]}, not ${value}`);
  });
}
