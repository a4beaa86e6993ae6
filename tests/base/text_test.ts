import assert from "node:assert/strict";
import * as fc from "fast-check";
import { Buffer } from "node:buffer";
import { gzipSync } from "node:zlib";
import { quote, readLines, readText } from "../../base/text.ts";
import { refused, scratch } from "../support/scratch.ts";

const TEXT = "name,city\nZoë,Besançon\n";
const utf16 = (text: string) => Buffer.from(text, "utf16le");
const latin1 = (text: string) => Buffer.from(text, "latin1");

Deno.test("a file reads the same however it was saved", async () => {
  using files = scratch();
  const saved = {
    "byte-order mark": "\ufeff" + TEXT,
    "UTF-16": utf16("\ufeff" + TEXT),
    "UTF-16, big-endian": utf16("\ufeff" + TEXT).swap16(),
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

Deno.test("no code page is guessed: each stops at its line until it is named", async () => {
  using files = scratch();
  const pages = [
    ["windows-1252", "Zo\xeb \x80 5", "Zoë € 5"],
    ["latin-1", "\xe9t\xe9", "été"],
    ["windows-1250", "Wa\xb3\xeasa", "Wałęsa"],
    ["windows-1250", "Cz\xeastochowa, Gda\xf1sk", "Częstochowa, Gdańsk"],
    ["windows-1254", "Bar\xfd\xfe Man\xe7o, Da\xf0lar", "Barış Manço, Dağlar"],
    ["cp1251", "\xcf\xf0\xe8\xe2\xe5\xf2", "Привет"],
    ["cp932", "\x93\x8c\x8b\x9e\x93\x73", "東京都"],
  ];
  for (const [encoding, bytes, text] of pages) {
    const path = files.write(latin1(`name\n${bytes}\n`));
    await refused(readText(path), /line 2: .* is not valid utf-8.*--encoding windows-1252 for Excel/);
    await refused(readText(path, { encodingFlag: "data.encoding" }), /--set data\.encoding=windows-1252/);
    await refused(readText(path, { encodingFlag: null }), /Save the file as UTF-8\.$/);
    assert.equal(await readText(path, { encoding }), `name\n${text}\n`);
  }
  await refused(readText(files.write("a"), { encoding: "klingon" }), /not a known encoding/);
});

Deno.test("UTF-16 without a byte-order mark must be named too", async () => {
  using files = scratch();
  const path = files.write(utf16("name\nZoe\n"));
  await refused(readText(path), /line 1: .*--encoding utf-16le/);
  assert.equal(await readText(path, { encoding: "utf-16le" }), "name\nZoe\n");
});

Deno.test("a byte-order mark wins over a named encoding, so a damaged file with one is offered none", async () => {
  using files = scratch();
  assert.equal(await readText(files.write("\ufeff" + TEXT), { encoding: "windows-1252" }), TEXT);
  await refused(readText(files.write(latin1("\xef\xbb\xbfa\n\xe9\n"))), /line 2: .*as UTF-8\.$/);
});

Deno.test("a byte that is not UTF-8 is refused with its line, wherever the pieces end", async () => {
  const lines = fc.array(fc.string({ unit: fc.constantFrom("a", "é", "語", "😀"), maxLength: 8 }));
  const end = fc.constantFrom("\n", "\r\n");
  const fault = fc.constantFrom("\xe9", "\xe9t\xe9\nmore\n\xe9", "Zo\xeb\nmore");
  const property = fc.asyncProperty(
    lines,
    end,
    fault,
    fc.integer({ min: 1, max: 99 }),
    async (lines, end, fault, size) => {
      const bytes = Buffer.concat([Buffer.from(lines.map((line) => line + end).join("")), latin1(fault)]);
      async function* open() {
        for (let at = 0; at < bytes.length; at += size) yield bytes.subarray(at, at + size);
      }
      await refused(
        readText("stream", { open }),
        new RegExp(`line ${lines.length + 1}: .* is not valid utf-8`),
      );
    },
  );
  await fc.assert(property, { seed: 2, numRuns: 2000 });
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
