import assert from "node:assert/strict";
import * as fc from "fast-check";
import { longestFirst, MAX_CHARACTERS } from "../../../policy/nn/encoder/tokenizer.ts";
import { refused } from "../../support/scratch.ts";
import { stored, TINY_ENCODERS, tinyEncoder, tokenizerOf } from "./support.ts";

const tokenizer = await tokenizerOf(tinyEncoder("bert-cross-encoder"));
const [UNK, CLS, SEP] = [1, 2, 3];

Deno.test("token ids equal Transformers'", async () => {
  for (const name of TINY_ENCODERS) {
    const { inputs, maxTokens, ids } = stored(name);
    const own = await tokenizerOf(tinyEncoder(name));
    assert.deepEqual(inputs.map((input) => own.tokenize(input, maxTokens).ids), ids);
  }
});

Deno.test("text never becomes a special token", () => {
  const { ids } = tokenizer.tokenize(["[CLS] a [SEP]", "[UNK] [MASK] [PAD]"], 100);
  assert.deepEqual(ids.filter((id) => id < 5), [CLS, SEP, SEP]);
});

Deno.test("any two texts fit the limit, and the passage is where it is said to be", () => {
  const text = fc.oneof(fc.string({ unit: "binary" }), fc.lorem({ maxCount: 30 }), fc.constant("a\ud800b"));
  fc.assert(
    fc.property(text, text, fc.integer({ min: 5, max: 60 }), (query, passage, limit) => {
      const { ids, types, passage: [start, end], truncated } = tokenizer.tokenize([query, passage], limit);
      const whole = tokenizer.tokenize([query, passage], 1e6).ids.length;
      assert.equal(ids.length, Math.min(limit, whole));
      assert.equal(truncated, whole > limit);
      assert.deepEqual(
        ids.slice(start, end),
        tokenizer.tokenize([passage], 1e6).ids.slice(1, 1 + end - start),
      );
      assert.deepEqual(types, ids.map((_, index) => Number(index >= start)));
    }),
    { seed: 1 },
  );
});

Deno.test("the longer text is cut first, and keeps the odd token", () => {
  assert.deepEqual(longestFirst([3, 50], 11), [3, 8]);
  assert.deepEqual(longestFirst([50, 3], 11), [8, 3]);
  assert.deepEqual(longestFirst([50, 40], 11), [6, 5]);
  assert.deepEqual(longestFirst([50, 50], 11), [5, 6]);
  assert.deepEqual(tokenizer.tokenize(["a ".repeat(90), "b ".repeat(80)], 14).passage, [8, 13]);
});

Deno.test("of a million characters only the start is read", () => {
  const cut = (text) => tokenizer.tokenize([text], 16);
  assert.deepEqual(cut("the ".repeat(250_000)), cut("the ".repeat(15)));
  assert.deepEqual(cut("東京".repeat(500_000)), cut("東京".repeat(8)));
  const { ids, truncated } = cut(" ".repeat(MAX_CHARACTERS) + "the");
  assert.deepEqual({ ids, truncated }, { ids: [CLS, SEP], truncated: true });
  assert.deepEqual(cut("x".repeat(8192)).ids, [CLS, UNK, SEP]);
});

Deno.test("a limit with no room for text is refused", async () => {
  await refused(() => tokenizer.tokenize(["a", "b"], 4), /limit of 4 tokens.*Allow 5 or more/);
});
