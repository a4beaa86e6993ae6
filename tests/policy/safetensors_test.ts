import * as fc from "fast-check";
import assert from "node:assert/strict";
import { join } from "node:path";
import { InputError } from "../../base/errors.ts";
import { openSafetensors, writeSafetensors } from "../../storage/safetensors/file.ts";
import { scratchFolder } from "../support/models.ts";
import { decodeSafetensors, encodeSafetensors } from "../support/safetensors.ts";

/** A file put together from the format's description, not by our writer. */
function handMade(header: object, ...data: ArrayBufferView[]): Uint8Array {
  const json = new TextEncoder().encode(JSON.stringify(header));
  const parts = [BigUint64Array.of(BigInt(json.length)), json, ...data];
  return Uint8Array.from(parts.flatMap((part) => [...new Uint8Array(part.buffer)]));
}

function entry(dtype: string, shape: number[], start: number, end: number) {
  return { dtype, shape, data_offsets: [start, end] };
}

function lazy(name: string, shape: number[], values: number[]) {
  return { name, shape, load: () => Promise.resolve(Float32Array.from(values)) };
}

Deno.test("F32, F16 and BF16 are read, whole, by rows and in 16 bits", async () => {
  using dir = scratchFolder();
  const path = join(dir.path, "a.safetensors");
  const header = {
    b: entry("BF16", [2, 2], 0, 8),
    h: entry("F16", [2], 8, 12),
    f: entry("F32", [1], 12, 16),
  };
  const bfloat = Uint16Array.of(0x3f80, 0xc020, 0x3e20, 0x4780);
  Deno.writeFileSync(path, handMade(header, bfloat, Uint16Array.of(0x3c00, 0xb800), Float32Array.of(7)));
  const source = await openSafetensors([path]);
  assert.deepEqual(await source.read("b"), { shape: [2, 2], data: Float32Array.of(1, -2.5, 0.15625, 65536) });
  assert.deepEqual((await source.read("b", { keep16: true, rows: [0, 1] })).data, Float16Array.of(1, -2.5));
  assert.deepEqual((await source.read("h")).data, Float32Array.of(1, -0.5));
  assert.deepEqual((await source.read("h", { keep16: true })).data, Float16Array.of(1, -0.5));
  assert.deepEqual((await source.read("f", { keep16: true })).data, Float32Array.of(7));
  const tooLargeFor16 = await source.read("b", { keep16: true, rows: [1, 2] });
  assert.deepEqual(tooLargeFor16, { shape: [1, 2], data: Float32Array.of(0.15625, 65536) });
});

Deno.test("a tensor past the first 4 GiB of a file is read", async () => {
  using dir = scratchFolder();
  const path = join(dir.path, "sparse.safetensors");
  const gap = 2 ** 32;
  const head = handMade({ wide: entry("F32", [gap / 8, 2], 0, gap), last: entry("F32", [1], gap, gap + 4) });
  {
    using file = Deno.createSync(path);
    file.writeSync(head);
    file.seekSync(head.length + gap - 8, Deno.SeekMode.Start);
    file.writeSync(new Uint8Array(Float32Array.of(1, 2, 3).buffer));
  }
  const source = await openSafetensors([path]);
  assert.deepEqual((await source.read("last")).data, Float32Array.of(3));
  assert.deepEqual((await source.read("wide", { rows: [gap / 8 - 1, gap / 8] })).data, Float32Array.of(1, 2));
});

Deno.test("tensors survive encoding, and their order does not change the bytes", async () => {
  const tensor = fc.float32Array({ maxLength: 9 }).map((data) => ({ shape: [data.length], data }));
  const name = fc.string().filter((name) => !name.startsWith("__"));
  await fc.assert(
    fc.property(fc.dictionary(name, tensor, { noNullPrototype: true }), (tensors) => {
      const bytes = encodeSafetensors(tensors);
      assert.deepEqual(decodeSafetensors(bytes, "bytes"), tensors);
      assert.deepEqual(encodeSafetensors(Object.fromEntries(Object.entries(tensors).reverse())), bytes);
    }),
    { seed: 1, numRuns: 50 },
  );
});

Deno.test("BF16 is written rounded to the nearest value, ties to even", async () => {
  using dir = scratchFolder();
  const path = join(dir.path, "a.safetensors");
  const step = 2 ** -7;
  await writeSafetensors(path, [lazy("a", [4], [1 + step / 2, 1 + 1.5 * step, 1 + 0.6 * step, NaN])], "BF16");
  const { a } = decodeSafetensors(Deno.readFileSync(path), path);
  assert.deepEqual([...a.data], [1, 1 + 2 * step, 1 + step, NaN]);
});

Deno.test("a write that fails leaves the earlier file", async () => {
  using dir = scratchFolder();
  const path = join(dir.path, "a.safetensors");
  await writeSafetensors(path, [lazy("a", [1], [5])]);
  await assert.rejects(writeSafetensors(path, [lazy("a", [2], [6])]), /1 values for shape \[2\]/);
  assert.deepEqual([...(await (await openSafetensors([path])).read("a")).data], [5]);
});

Deno.test("a file cut anywhere is refused as truncated", () => {
  const bytes = encodeSafetensors({ a: { shape: [3], data: Float32Array.of(1, 2, 3) } });
  for (let length = 0; length < bytes.length; length++) {
    assert.throws(() => decodeSafetensors(bytes.slice(0, length), "cut"), /^InputError: cut is truncated/);
  }
});

Deno.test("a changed byte gives tensors or an InputError, nothing else", async () => {
  const bytes = encodeSafetensors({ a: { shape: [1, 2], data: Float32Array.of(1, 2) } });
  await fc.assert(
    fc.property(fc.nat(bytes.length - 1), fc.nat(255), (index, byte) => {
      try {
        decodeSafetensors(bytes.with(index, byte), "changed");
      } catch (error) {
        assert.ok(error instanceof InputError, String(error));
      }
    }),
    { seed: 1, numRuns: 300 },
  );
});

Deno.test("other number types, wrong sizes and Git LFS pointers are refused by name", () => {
  const refusals: [Uint8Array, RegExp][] = [
    [handMade({ q: entry("F8_E4M3", [1], 0, 1) }, Uint8Array.of(0)), /"q" is stored as "F8_E4M3"/],
    [handMade({ q: entry("F32", [2], 0, 4) }, Float32Array.of(0)), /bytes of "q" do not match its shape/],
    [new TextEncoder().encode("version 1\noid sha256:0\nsize 9\n"), /git lfs pull/],
  ];
  for (const [bytes, message] of refusals) assert.throws(() => decodeSafetensors(bytes, "file"), message);
});
