import assert from "node:assert/strict";
import * as fc from "fast-check";
import { readRecords, splitRecords } from "../../data/records.ts";
import { jsonLines, refused, scratch } from "../support/scratch.ts";

async function valuesOf(text: string) {
  using files = scratch();
  return (await Array.fromAsync(readRecords(files.write(text)))).map(({ value }) => value);
}

Deno.test("any records are found in any layout, wherever the pieces end", async () => {
  const leaf = fc.oneof(fc.integer(), fc.string({ unit: fc.constantFrom(...'{}[]",:\\\n#/a ') }));
  const record = fc.record({
    id: leaf,
    list: fc.array(fc.oneof(leaf, fc.record({ inner: fc.array(leaf) }))),
  });
  await fc.assert(
    fc.asyncProperty(fc.array(record), fc.integer({ min: 1, max: 30 }), async (records, size) => {
      const pretty = records.map((one) => JSON.stringify(one, null, 2)).join("\n");
      for (
        const text of [jsonLines(records), JSON.stringify(records), JSON.stringify(records, null, 1), pretty]
      ) {
        const pieces = ReadableStream.from(text.match(new RegExp(`[^]{1,${size}}`, "g")) ?? []);
        const found = (await Array.fromAsync(splitRecords(pieces, "f"))).flat();
        assert.equal(JSON.stringify(found.map(({ value }) => value)), JSON.stringify(records));
      }
    }),
    { seed: 2, numRuns: 40 },
  );
});

Deno.test("wrappers, comments, fences, last commas and Python's NaN are understood", async () => {
  const expected = [{ a: [1], b: "NaN,]" }, { a: null }];
  assert.deepEqual(await valuesOf(JSON.stringify({ count: 2, data: expected })), expected);
  assert.deepEqual(
    await valuesOf('```json\n// export {1}\n[{"a": [1,], "b": "NaN,]", },\n{"a": NaN},]\n```'),
    expected,
  );
});

Deno.test("ids too long for a double keep their digits", async () => {
  assert.deepEqual(await valuesOf('{"id": 9007199254740993, "n": 0.1234567890123456}'), [
    { id: "9007199254740993", n: 0.1234567890123456 },
  ]);
});

Deno.test("broken JSON is refused at its own line", async () => {
  await refused(valuesOf('{"a": 1}\n\n{"a": 2\n{"a": 3}\n'), /line 3: this is not valid JSON/);
  await refused(valuesOf('{"a": 1}\n{"a": "open}\n{"a": 3}\n'), /line 2: this is not valid JSON/);
  await refused(valuesOf("{'a': one}"), /line 1: this is not valid JSON/);
  await refused(valuesOf('[{"a": 1},\n{"a": [2'), /line 2, record 2: the text ends before/);
  await refused(valuesOf('[{"a": 1},\n'), /the text ends before/);
  await refused(valuesOf("id,history\n"), /line 1: expected a JSON object, but found "id,history"/);
  await refused(valuesOf('{"a":' + "[".repeat(100_000)), /nested more than 64 deep/);
});
