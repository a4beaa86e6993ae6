import assert from "node:assert/strict";
import * as fc from "fast-check";
import { decodeExample, decodeGroup, encodeExample, encodeGroup } from "../../actors/messages.ts";

const text = fc.string({ unit: "grapheme", maxLength: 6 });
const candidates = fc.uniqueArray(fc.record({ id: text, title: text, text }, { noNullPrototype: true }), {
  selector: ({ id }) => id,
  minLength: 1,
});
const examples = fc.tuple(
  text,
  fc.array(text),
  text,
  candidates,
  fc.double({ min: 0.1, max: 9, noNaN: true }),
)
  .map(([id, history, query, candidates, grade]) => ({
    id,
    task: query ? "evidence" as const : "recommendation" as const,
    history,
    query,
    candidates,
    relevant: new Map([[candidates[0].id, grade]]),
  }));

Deno.test("an example crosses the wire unchanged", async () => {
  await fc.assert(
    fc.property(examples, (example) => assert.deepEqual(decodeExample(encodeExample(example)), example)),
    { seed: 1 },
  );
});

Deno.test("tokens, log-probabilities, phases and answers cross the wire unchanged, from any offset", async () => {
  const groups = examples.chain((example) => {
    const entry = fc.oneof(
      fc.constantFrom(...example.candidates).map(({ id }) => ({ name: id, inPool: true })),
      text.map((name) => ({ name, inPool: false })),
    );
    const block = fc.option(fc.array(entry), { nil: undefined });
    const completion = fc.record({
      tokens: fc.int32Array({ minLength: 1 }).map((tokens) => tokens.subarray(1)),
      logProbs: fc.float32Array({ noNaN: true }),
      phases: fc.uint8Array(),
      text,
      answer: fc.record({ slate: block, rank: block }, { noNullPrototype: true }),
    }, { noNullPrototype: true });
    return fc.tuple(fc.int32Array(), fc.boolean(), fc.array(completion))
      .map(([tokens, shortened, completions]) => ({ example, prompt: { tokens, shortened }, completions }));
  });
  await fc.assert(
    fc.property(groups, (group) => assert.deepEqual(decodeGroup(encodeGroup(group), group.example), group)),
    { seed: 1 },
  );
});

Deno.test("text that starts with a byte-order mark keeps it", () => {
  const example = {
    id: "\ufeffa",
    task: "recommendation" as const,
    history: [],
    query: "",
    candidates: [],
    relevant: new Map(),
  };
  assert.equal(decodeExample(encodeExample(example)).id, "\ufeffa");
});
