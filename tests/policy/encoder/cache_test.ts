import assert from "node:assert/strict";
import * as fc from "fast-check";
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { range } from "../../../base/lists.ts";
import { chooseSet } from "../../../compute/cpu/x64/processor.ts";
import { withEnvironment } from "../../../compute/environment.ts";
import { encoderArithmetic } from "../../../compute/open.ts";
import { EncodingCache } from "../../../policy/nn/encoder/cache.ts";
import { decodeEncodings, encodeEncodings } from "../../../policy/nn/encoder/encoding.ts";
import { openEncoderFolder } from "../../../policy/nn/encoder/folder.ts";
import { scratch } from "../../support/scratch.ts";
import { tinyEncoder } from "./support.ts";

const FOLDER = await openEncoderFolder(tinyEncoder("bert-cross-encoder"));

const inputsOf = (numbers) => numbers.map((number) => ["query", `passage ${number}`]);
const encodingsOf = (numbers) =>
  numbers.map((number) => ({
    score: number / 3,
    vector: Float32Array.from(range(64), (i) => Math.sin(number + i)),
    truncated: number % 2 === 0,
  }));
const put = (cache, numbers) => cache.put(inputsOf(numbers), encodingsOf(numbers));
const open = (root, folder = FOLDER, maxTokens = 64, arithmetic = "cpu") =>
  withEnvironment({ FGRPO_CACHE: root }, () => EncodingCache.open(folder, maxTokens, arithmetic));

Deno.test("encodings come back from their bytes, wherever those lie", () => {
  const window = fc.tuple(fc.nat(), fc.integer({ min: 1 }));
  const encoding = fc.record({
    score: fc.double(),
    vector: fc.float32Array(),
    truncated: fc.boolean(),
    window,
  }, {
    requiredKeys: ["score", "vector", "truncated"],
    noNullPrototype: true,
  });
  fc.assert(
    fc.property(fc.array(encoding), (encodings) => {
      const bytes = Uint8Array.of(0, ...encodeEncodings(encodings)).subarray(1);
      assert.deepEqual(decodeEncodings(bytes), encodings);
      if (bytes.length > 0) assert.throws(() => decodeEncodings(bytes.subarray(0, -1)), RangeError);
    }),
    { seed: 1 },
  );
});

Deno.test("two writers at once lose nothing", async () => {
  using root = scratch();
  const caches = [await open(root.dir), await open(root.dir)];
  const numbers = range(2500);
  await Promise.all(range(10).map((part) => put(caches[part % 2], numbers.filter((n) => n % 10 === part))));
  assert.deepEqual(await caches[0].get(inputsOf([2, 2500])), [...encodingsOf([2]), undefined]);
  assert.deepEqual(await (await open(root.dir)).get(inputsOf(numbers)), encodingsOf(numbers));
});

Deno.test("another model, limit or division of the text is a miss", async () => {
  using root = scratch();
  const cache = await open(root.dir);
  await cache.put([["a", "b"]], encodingsOf([1]));
  assert.deepEqual(await cache.get([["ab"], ["a b"], ["", "ab"], ["b", "a"]]), Array(4).fill(undefined));
  for (
    const other of [await open(root.dir, FOLDER, 65), await open(root.dir, { ...FOLDER, fingerprint: "x" })]
  ) {
    assert.deepEqual(await other.get([["a", "b"]]), [undefined]);
  }
});

Deno.test("a damaged or unfinished entry is a miss, and can be written again", async () => {
  using root = scratch();
  const numbers = range(5);
  const writer = await open(root.dir);
  await put(writer, numbers);
  const file = join(writer.path, readdirSync(writer.path)[0]);
  const bytes = Deno.readFileSync(file);
  bytes[bytes.length >> 1] ^= 1;
  Deno.writeFileSync(file, bytes.subarray(0, -10));
  const later = await open(root.dir);
  for (const cache of [writer, later]) {
    assert.deepEqual(
      await cache.get(inputsOf(numbers)),
      encodingsOf(numbers).with(2, undefined).with(4, undefined),
    );
  }
  await put(later, [2, 4]);
  assert.deepEqual(await (await open(root.dir)).get(inputsOf(numbers)), encodingsOf(numbers));
});

Deno.test("a cache that is deleted while in use gives misses, and fills again", async () => {
  using root = scratch();
  const cache = await open(root.dir);
  await put(cache, [1]);
  Deno.removeSync(cache.path, { recursive: true });
  assert.deepEqual(await cache.get(inputsOf([1])), [undefined]);
  await put(cache, [2]);
  assert.deepEqual(await cache.get(inputsOf([1, 2])), [undefined, ...encodingsOf([2])]);
});

Deno.test("a cache that cannot be written says so once, and stops nothing", async () => {
  using root = scratch();
  using stack = new DisposableStack();
  const messages = [];
  stack.adopt(console.error, (error) => console.error = error);
  console.error = (message) => messages.push(message);
  const cache = await open(root.write("a file, not a folder"));
  for (const number of [1, 2]) await put(cache, [number]);
  assert.deepEqual(await cache.get(inputsOf([1])), [undefined]);
  assert.equal(messages.length, 1);
  assert.match(messages[0], /not being cached.*FGRPO_CACHE/);
});

Deno.test("each back end and precision has encodings of its own", async () => {
  using root = scratch();
  const names = [["cpu", "float32"], ["xla", "float32"], ["webgpu", "float32"], ["cpu", "int8"]]
    .slice(0, chooseSet() === "none" ? 3 : 4).map((one) => encoderArithmetic(...one));
  for (const [index, name] of names.entries()) {
    const cache = await open(root.dir, FOLDER, 64, name);
    assert.deepEqual(await cache.get(inputsOf([1])), [undefined]);
    await cache.put(inputsOf([1]), encodingsOf([index]));
  }
  assert.deepEqual(await (await open(root.dir, FOLDER, 64, names[1])).get(inputsOf([1])), encodingsOf([1]));
});

Deno.test("the files of a cache have the mode that the umask asks for", async () => {
  using root = scratch();
  using stack = new DisposableStack();
  stack.adopt(Deno.umask(0o022), Deno.umask);
  const cache = await open(root.dir);
  for (const number of [1, 2]) await put(cache, [number]);
  assert.equal(Deno.statSync(join(cache.path, readdirSync(cache.path)[0])).mode & 0o777, 0o644);
});
