import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { gzipSync } from "node:zlib";
import * as fc from "fast-check";
import { quote, readLines, readText } from "../../base/text.ts";
import { refused, scratch } from "../support/scratch.ts";

const TEXT = "name,city\nZoë,Besançon\n";
const utf16 = (text: string) => Buffer.from(text, "utf16le");
const latin1 = (text: string) => Buffer.from(text, "latin1");

async function withNotes<T>(work: () => Promise<T>): Promise<[T, string[]]> {
  const [notes, original] = [[] as string[], console.error];
  console.error = (note) => notes.push(note);
  try {
    return [await work(), notes];
  } finally {
    console.error = original;
  }
}

Deno.test("a file reads the same however it was saved", async () => {
  using files = scratch();
  const saved = {
    "byte-order mark": "\ufeff" + TEXT,
    "UTF-16": utf16("\ufeff" + TEXT),
    "UTF-16, big-endian": utf16("\ufeff" + TEXT).swap16(),
    "UTF-16 without a mark": utf16(TEXT),
    "big-endian without a mark": utf16(TEXT).swap16(),
    "Windows line ends": TEXT.replaceAll("\n", "\r\n"),
    "Mac line ends": TEXT.replaceAll("\n", "\r"),
    "DOS end mark": TEXT + "\x1a",
    "two files joined": "\ufeffname,city\n\ufeffZoë,Besançon\n",
    "gzip": gzipSync(TEXT),
    "gzip of UTF-16": gzipSync(utf16("\ufeff" + TEXT)),
    "two gzip files joined": Buffer.concat([gzipSync(TEXT.slice(0, 7)), gzipSync(TEXT.slice(7))]),
  };
  for (const [how, content] of Object.entries(saved)) {
    assert.equal(await readText(files.write(content)), TEXT, how);
  }
});

Deno.test("where the pieces of a stream end makes no difference", async () => {
  const text = fc.string({ unit: fc.constantFrom("a", "é", "語", "😀", "\n", "\r", "\r\n"), maxLength: 40 });
  await fc.assert(
    fc.asyncProperty(text, fc.integer({ min: 1, max: 5 }), fc.boolean(), async (tail, size, wide) => {
      const written = "x".repeat(600) + tail;
      const bytes = wide ? utf16("\ufeff" + written) : Buffer.from(written);
      async function* open() {
        for (let at = 0; at < bytes.length; at += size) yield bytes.subarray(at, at + size);
      }
      assert.equal(await readText("stream", { open }), written.split(/\r\n|\r|\n/).join("\n"));
    }),
    { seed: 1, numRuns: 60 },
  );
});

Deno.test("Western text in Windows-1252 is read with a note, however late its first accent comes", async () => {
  using files = scratch();
  for (const padding of [0, 65_535, 200_000]) {
    const top = "\n".repeat(padding);
    const [text, notes] = await withNotes(() => readText(files.write(latin1(`${top}été \x80 5`))));
    assert.equal(text, `${top}été € 5`);
    assert.equal(notes.length, 1);
    assert.match(notes[0], new RegExp(`line ${padding + 1}: .*windows-1252.*--encoding`));
  }
});

Deno.test("other code pages are refused until they are named", async () => {
  using files = scratch();
  const pages = [["cp1251", "\xcf\xf0\xe8\xe2\xe5\xf2", "Привет"], [
    "windows-1250",
    "Ma\xb3gorzata",
    "Małgorzata",
  ], [
    "cp932",
    "\x93\x8c\x8b\x9e\x93\x73",
    "東京都",
  ]];
  for (const [encoding, bytes, text] of pages) {
    const path = files.write(latin1(`name\n${bytes}\n`));
    await refused(readText(path), /line 2: .*--encoding/);
    await refused(readText(path, { encodingFlag: null }), /Save the file as UTF-8/);
    assert.equal(await readText(path, { encoding }), `name\n${text}\n`);
  }
  await refused(readText(files.write("a"), { encoding: "klingon" }), /not a known encoding/);
});

Deno.test("a byte-order mark wins over a named encoding, and valid UTF-8 over a legacy one", async () => {
  using files = scratch();
  assert.equal(await readText(files.write("\ufeff" + TEXT), { encoding: "windows-1252" }), TEXT);
  assert.equal(await readText(files.write(TEXT), { legacyEncoding: "latin1" }), TEXT);
  assert.deepEqual(
    await withNotes(() => readText(files.write(latin1("a³b")), { legacyEncoding: "latin1" })),
    ["a³b", []],
  );
});

Deno.test("a file that mixes encodings is refused with a line", async () => {
  using files = scratch();
  const mixed = (gap: number) =>
    files.write(Buffer.concat([Buffer.from("Zoë\n" + "a line\n".repeat(gap)), latin1("Zoë\n")]));
  await refused(readText(mixed(0)), /line 1: .* is UTF-8, but other text/);
  await refused(readText(mixed(50_000)), /line 50002: .* is not valid utf-8/);
});

Deno.test("what is not a text file is refused by its cause", async () => {
  using files = scratch();
  await refused(readText(files.path()), /no such file/);
  await refused(readText(files.dir), /is a folder/);
  await refused(readText(files.write("PK\x03\x04 and so on")), /zip archive or an Excel workbook/);
  await refused(readText(files.write("some text\nand a \0")), /line 2: .*zero byte/);
  await refused(
    readText(files.write(gzipSync(TEXT.repeat(100)).subarray(0, 30))),
    /gzip data is damaged or cut short/,
  );
  await refused(readText(files.write(gzipSync("a".repeat(1e6))), { maxBytes: 1000 }), /limit of 1,000 bytes/);
});

Deno.test("lines are numbered, blank ones too", async () => {
  using files = scratch();
  const lines = await Array.fromAsync(readLines(files.write("a\r\n\r\nb")));
  assert.deepEqual(lines, [{ text: "a", number: 1 }, { text: "", number: 2 }, { text: "b", number: 3 }]);
});

Deno.test("quoted text cannot steer a terminal or flood it", () => {
  assert.equal(quote("\x1b[2J\x9b\u202e"), '"\\u001b[2J\\u009b\\u202e"');
  assert.equal(quote("x".repeat(1000)).length, 82);
});
