import assert from "node:assert/strict";
import * as fc from "fast-check";
import { windowsOf } from "../../../policy/nn/encoder/windows.ts";

const letters = (text) => text.match(/\S/gu)?.length ?? 0;
const words = (text) => text.match(/\S+/g)?.length ?? 0;
const texts = (text, room, count = words) =>
  [...windowsOf(text, room, count)].map((span) => text.slice(...span).trim());

Deno.test("windows fit, move on, and leave nothing out", () => {
  const text = fc.oneof(
    fc.string({ unit: "binary", size: "large" }),
    fc.lorem({ mode: "sentences", maxCount: 20 }),
    fc.string({ unit: fc.constantFrom("東", "𠮷", "。", " ", "\n"), size: "large" }),
  );
  fc.assert(
    fc.property(text, fc.integer({ min: 25, max: 90 }), (text, room) => {
      const spans = [...windowsOf(text, room, letters)];
      assert.deepEqual([spans[0][0], spans.at(-1)[1]], [0, text.length]);
      assert.ok(spans.length <= 1 + letters(text));
      assert.equal(spans.length === 1, letters(text) <= room);
      spans.forEach(([start, end], index) => {
        assert.ok(letters(text.slice(start, end)) <= room && text.slice(start, end).isWellFormed());
        if (index > 0) assert.ok(start <= spans[index - 1][1] && end > spans[index - 1][1]);
      });
    }),
    { seed: 1 },
  );
});

Deno.test("the next window starts at the sentence that was cut, or a few words back", () => {
  assert.deepEqual(texts("a b c d e f. g h i j k.", 8), ["a b c d e f. g h", "g h i j k."]);
  assert.deepEqual(texts("a b c d e f g h. i j k.", 8), ["a b c d e f g h.", "i j k."]);
  assert.deepEqual(texts("a b c d e f g h i j k", 8), ["a b c d e f g h", "h i j k"]);
  assert.deepEqual(texts("一二三四五六。七八九十。", 8, letters), ["一二三四五六。", "七八九十。"]);
});
