/** One log, saved as real programs save it, must give the examples of its plain form or a message that helps. */
import assert from "node:assert/strict";
import * as fc from "fast-check";
import { strFromU8, strToU8, unzipSync, zipSync } from "fflate";
import { parquetWriteBuffer } from "hyparquet-writer";
import { Buffer } from "node:buffer";
import { mapValues, range } from "../../base/lists.ts";
import { readWorkbook } from "../../data/tables/workbook.ts";
import { jsonLines, refused, scratch } from "../support/scratch.ts";
import { inventEvents, loadPrepared, prepared, table } from "./fixtures.ts";

/** Sorted by item, with several events a day and none at the same minute, so that any lost digit of a time shows. */
const EVENTS = inventEvents({ items: 30, each: 6 })
  .map((event, at) => ({
    ...event,
    user: `u${event.user}`,
    item: `i${event.item}`,
    time: 1_704_067_200 + 2220 * at,
  }))
  .sort((a, b) => a.item.localeCompare(b.item));
const iso = ({ time }) => new Date(time * 1000).toISOString();
const csv = (header, cells, separator = ",") => table([header, ...EVENTS.map(cells)], separator);
const PLAIN = csv(["user", "item", "timestamp"], (e) => [e.user, e.item, e.time]);

async function read(files, options = {}) {
  using dir = scratch();
  const named = typeof files === "string" || files instanceof Uint8Array ? { log: files } : files;
  for (const [name, content] of Object.entries(named)) dir.write(content, name);
  return await prepared("interactions", dir.path("log"), {
    ...options,
    items: named.items && dir.path("items"),
  });
}

async function assertSame(forms, plain = PLAIN) {
  const { splits } = await read(plain);
  for (const [name, files] of Object.entries(forms)) {
    assert.deepEqual((await read(files)).splits, splits, name);
  }
}

/** Each column is its schema element, with `of` to give an event's value. */
function parquet(columns, events = EVENTS) {
  const elements = ({ of: _, fields, ...element }) => [
    { repetition_type: "REQUIRED", ...element, num_children: fields?.length },
    ...fields?.flatMap(elements) ?? [],
  ];
  return new Uint8Array(parquetWriteBuffer({
    schema: elements({ name: "root", fields: columns }),
    columnData: columns.map(({ name, of }) => ({ name, data: events.map(of) })),
  }));
}
const text = (name, of) => ({ name, type: "BYTE_ARRAY", converted_type: "UTF8", of });
const [USER, ITEM] = [text("user", (e) => e.user), text("item", (e) => e.item)];
const TIME = { name: "timestamp", type: "INT64", of: (e) => BigInt(e.time) };

const SHEET = "xl/worksheets/sheet1.xml";

function workbook(rows, more = "", parts = {}) {
  const cell = (value, column, row) =>
    `<c r="${"ABCD"[column]}${row + 1}"` +
    (typeof value === "number" ? `><v>${value}</v></c>` : ` t="inlineStr"><is><t>${value}</t></is></c>`);
  const lines = rows.map((cells, row) =>
    `<row r="${row + 1}">${cells.map((v, c) => cell(v, c, row)).join("")}</row>`
  );
  const relations = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
  return zipSync({
    "xl/workbook.xml": strToU8(
      `<workbook xmlns:r="${relations}"><sheets><sheet name="Log" sheetId="1" r:id="r1"/></sheets></workbook>`,
    ),
    "xl/_rels/workbook.xml.rels": strToU8(
      `<Relationships><Relationship Id="r1" Type="${relations}/worksheet" Target="worksheets/sheet1.xml"/></Relationships>`,
    ),
    [SHEET]: strToU8(
      `<worksheet><sheetData>${lines.join("")}${more}</sheetData></worksheet>`,
    ),
    ...mapValues(parts, (xml) => strToU8(xml)),
  });
}

Deno.test("stray quotes in a TSV lose no row: they stop at their line, or are named as text", async () => {
  const { splits } = await read(PLAIN);
  const at = fc.nat({ max: EVENTS.length - 1 });
  const property = fc.asyncProperty(at, at, async (opens, closes) => {
    const headline = (row) => `${row === opens ? '"' : ""}fits 12${row === closes ? '"' : ""}`;
    const rows = EVENTS.map((e, row) => [e.user, e.item, headline(row), e.time].join("\t"));
    const log = ["user\titem\theadline\ttimestamp", ...rows].join("\n");
    if (opens !== closes) await refused(read(log), new RegExp(`line ${opens + 2}: .*--quotes none`));
    assert.deepEqual((await read(log, { quotes: "none" })).splits, splits);
  });
  await fc.assert(property, { seed: 1, numRuns: 15 });
});

Deno.test("backslash escapes and HTML entities give the titles that were meant", async () => {
  const items = range(30).map((at) => `"i${at + 1}";"On the \\"Saddle\\"; Salt &amp; Ink ${at}"`);
  const files = { log: PLAIN, items: ['"ISBN";"Book-Title"', ...items].join("\n") };
  await refused(read(files), /items line 2: .*--items-quotes backslash/);
  const { all, skipped } = await read(files, { quotes: "backslash" });
  for (const name of all.flatMap(({ candidates }) => candidates)) {
    assert.match(name, /^On the "Saddle"; Salt & Ink \d+$/);
  }
  assert.deepEqual(skipped, {});
  const quoted = PLAIN.replace(/i\d+/g, '"$&"');
  const plain = {
    log: quoted,
    items: table([["id", "title"]]) + range(31).map((at) => `i${at},"Odd" Al ${at}\n`).join(""),
  };
  assert.match((await read(plain, { itemsQuotes: "none" })).all[0].history[0], /^"Odd" Al \d+$/);
});

Deno.test("a log and its table of items may differ in encoding, and neither is garbled", async () => {
  const [log, items] = [
    PLAIN.replaceAll("\nu", "\nü"),
    "id,title\n" + table(range(31).map((at) => [`i${at}`, `Café ${at}`])),
  ];
  const { splits } = await read({ log, items });
  const [encoding, legacy] = ["windows-1252", (text) => Buffer.from(text, "latin1")];
  const [oldLog, oldItems] = [{ log: legacy(log), items }, { log, items: legacy(items) }];
  await refused(read(oldLog, { encoding }), /items looks like UTF-8.*Add --items-encoding utf-8/);
  await refused(read(oldItems), /items line 2: .*--items-encoding windows-1252/);
  await refused(read(oldItems, { encoding }), /log looks like UTF-8.*--items-encoding windows-1252/);
  const ways = [
    [oldLog, { encoding, itemsEncoding: "utf-8" }],
    [oldItems, { itemsEncoding: encoding }],
    [{ log: legacy(log), items: legacy(items) }, { encoding }],
    [{ log: legacy(log), items: `\ufeff${items}` }, { encoding }],
  ];
  for (const [files, options] of ways) assert.deepEqual((await read(files, options)).splits, splits);
});

Deno.test("a Polish or Turkish export stops at its line, and with its code page keeps its letters", async () => {
  const exports = [["windows-1250", "Gda\xf1sk ", "Gdańsk "], ["windows-1254", "Da\xf0lar ", "Dağlar "]];
  for (const [encoding, bytes, name] of exports) {
    const log = (prefix) => csv(["user", "item", "timestamp"], (e) => [e.user, prefix + e.item, e.time], ";");
    const saved = Buffer.from(log(bytes), "latin1");
    await refused(read(saved), /log line 2: .*--encoding windows-1252/);
    assert.deepEqual((await read(saved, { encoding })).splits, (await read(log(name))).splits);
  }
});

Deno.test("a heading with a line break in quotes is one heading", async () => {
  await assertSame({
    first: csv(["a", "user", "item", "timestamp"], (e) => [1, e.user, e.item, e.time]).replace("a", '"a\nb"'),
    inner: csv(["user", "b", "item", "timestamp"], (e) => [e.user, 1, e.item, e.time]).replace("b", '"a\nb"'),
    last: csv(["user", "item", "timestamp", "b"], (e) => [e.user, e.item, e.time, 1]).replace("b", '"a\nb"'),
    wanted: PLAIN.replace("user", '"user\nid"'),
  });
  for (
    const [header, cells] of [['id,title,"unit\nprice"', ""], ['id,title,"unit\r\nprice",colour', ",red"]]
  ) {
    const contents = {
      log: PLAIN,
      items: `${header}\n` + range(31).map((at) => `i${at},Jig ${at},7${cells}\n`).join(""),
    };
    const { items } = await loadPrepared("interactions", "log", contents, { items: "items" });
    assert.ok(items.every(({ id, fields }) => id.startsWith("Jig") && fields["unit price"] === 7));
  }
});

Deno.test("every usual spelling of missing is skipped and counted", async () => {
  const words = ["NA", "(not set)", "\\N", "#N/A", "undefined", "None", "-"];
  const junk = table(words.flatMap((word) => [[word, "i1", EVENTS[0].time], ["u1", word, EVENTS[0].time]]));
  const { splits, skipped } = await read(PLAIN + junk);
  assert.deepEqual(splits, (await read(PLAIN)).splits);
  assert.deepEqual(skipped, { "rows without a user": words.length, "rows without an item": words.length });
});

Deno.test("ids keep every digit, or the file is refused", async () => {
  const long = (e) => 1234567890123456701n + 1009n * BigInt(e.user.slice(1));
  const withUsers = (of) => csv(["user", "item", "timestamp"], (e) => [of(e), e.item, e.time]);
  const decimal = {
    name: "user",
    type: "INT64",
    converted_type: "DECIMAL",
    precision: 19,
    scale: 0,
    of: long,
  };
  await assertSame({
    "Parquet decimals": parquet([decimal, ITEM, TIME]),
    "JSON numbers": EVENTS.map((e) => `{"user": ${long(e)}, "item": "${e.item}", "timestamp": ${e.time}}\n`)
      .join(""),
  }, withUsers(long));
  await refused(read(withUsers((e) => Number(long(e)).toExponential(5).toUpperCase())), /digits/);
  await refused(read(withUsers((e) => BigInt(Number(long(e))))), /have lost their last digits/);

  const bytes = (e) => Buffer.from([0xff, 0, Number(e.user.slice(1))]);
  await assertSame(
    { "plain bytes": parquet([{ name: "user", type: "BYTE_ARRAY", of: bytes }, ITEM, TIME]) },
    withUsers((e) => bytes(e).toString("hex")),
  );
});

Deno.test("the order in time is the true one, however the time is split or typed", async () => {
  const timed = (names, of) => csv(["user", "item", ...names], (e) => [e.user, e.item, ...of(iso(e))]);
  const dayAndClock = (time) => [time.slice(0, 10), time.slice(11, 19)];
  const micros = (e) => 1_704_067_200_000_000n + 50n * BigInt((e.time - 1_704_067_200) / 2220);
  await assertSame({
    "Order Date, Order Time": timed(["Order Date", "Order Time"], dayAndClock),
    "event_date, event_time": timed(["event_date", "event_time"], dayAndClock),
    "five parts": timed(
      ["year", "month", "day", "hour", "minute"],
      (time) => time.split(/\D/, 5).map(Number),
    ),
    "microseconds": parquet([USER, ITEM, { ...TIME, converted_type: "TIMESTAMP_MICROS", of: micros }]),
    "DATE and TIME": parquet([
      USER,
      ITEM,
      { name: "date", type: "INT32", converted_type: "DATE", of: (e) => Math.floor(e.time / 86_400) },
      {
        name: "time",
        type: "INT64",
        converted_type: "TIME_MICROS",
        of: (e) => BigInt(e.time % 86_400 * 1e6),
      },
    ]),
  });
  assert.deepEqual(
    (await read(timed(["a", "b"], dayAndClock), { time: "a+b" })).splits,
    (await read(PLAIN)).splits,
  );
});

Deno.test("nested values, partitions, Python literals, pandas' JSON and workbooks read like the plain table", async () => {
  const struct = (name) => ({ name, fields: [text("id")], of: (e) => ({ id: e[name] }) });
  const column = (of) => Object.fromEntries(EVENTS.map((e, at) => [at, of(e)]));
  const half = (at) => parquet([USER, ITEM, TIME], EVENTS.slice(60 * at, 60 * at + 60));
  await assertSame({
    "a list of items": jsonLines(
      EVENTS.map((e) => ({ user: e.user, timestamp: e.time, items: [{ sku: e.item }] })),
    ),
    "structs": parquet([struct("user"), struct("item"), TIME]),
    "two levels of partitions": {
      "log/year=2024/month=1/a1.parquet": half(0),
      "log/year=2024/month=2/a1.parquet": half(1),
    },
    "parts with random names": {
      "log/month=1/12f12d3668c146c084e296c2a5894b41-0.parquet": half(0),
      "log/month=2/5f27f84540d346d19b170276983925ec-0.parquet": half(1),
    },
    "Python": EVENTS.map((e) =>
      `{'user': u'${e.user}', 'item': '${e.item}', 'ok': True, 'timestamp': ${e.time}}\n`
    ).join(""),
    "to_json()": JSON.stringify({
      user: column((e) => e.user),
      item: column((e) => e.item),
      timestamp: column((e) => e.time),
    }),
    "xlsx": workbook([
      ["Report"],
      ["user", "item", "timestamp"],
      ...EVENTS.map((e) => [e.user, e.item, e.time]),
    ]),
  });
});

Deno.test("a guessed column is held against its values", async () => {
  const lines = csv(["user", "item_id", "product_id", "timestamp"], (e, at) => [e.user, at, e.item, e.time]);
  await refused(read(lines), /"item_id" has 120 values in 120 rows.*--item \(perhaps "product_id"\)/);
  assert.deepEqual((await read(lines, { item: "product_id" })).splits, (await read(PLAIN)).splits);

  const signedUp = csv(
    ["user", "item", "created_at"],
    (e) => [e.user, e.item, 1_704_067_200 + Number(e.user.slice(1))],
  );
  await refused(read(signedUp), /"created_at" never changes for one user.*--time/);

  const rows = range(30).map((at) => [`i${at + 1}`, ["Garden", "Sports"][at % 2], `Thing ${at}`]);
  await refused(
    read({ log: PLAIN, items: table([["Code", "Category", "Description"], ...rows]) }),
    /--title NAME/,
  );
  await refused(read({ log: PLAIN, items: table(rows, "\t") }), /has 2 values for \d+ items.*--title/);
});

Deno.test("no part of a log is lost, however deep its folder", async () => {
  const third = (at) => parquet([USER, ITEM, TIME], EVENTS.slice(40 * at, 40 * at + 40));
  const at = (...paths) =>
    Object.fromEntries(paths.map((path, part) => [`log/${path}.parquet`, third(part)]));
  await assertSame({
    "within a partition": at("2024/01/part-0", "2024/02/part-0", "2024/02/backfill/part-0"),
    "beside the parts": at("part-0", "part-1", "late/eu/part-0"),
    "below other folders": at("eu/orders/new/a", "eu/orders/old/a", "us/a"),
    "beside an earlier output": {
      ...at("part-0", "part-1", "part-2"),
      ...Object.fromEntries(
        ["manifest.json", "train.jsonl", "validation.jsonl"].map((name) => [`log/1/${name}`, ""]),
      ),
    },
  });
  await refused(read(at("orders", "old/orders")), /old.orders.parquet may be a part of the log, or a copy/);
  const { notes } = await read({ "log/orders.csv": PLAIN, "log/crm/people.csv": "" });
  assert.match(notes.join(), /left out.*crm.people.csv/);

  using files = scratch();
  for (const [name, content] of Object.entries(at("part-0", "part-1", "../far/part-2"))) {
    files.write(content, name);
  }
  Deno.symlinkSync(files.path("far"), files.path("log/linked"));
  Deno.symlinkSync(files.path("log"), files.path("far/loop"));
  assert.deepEqual((await prepared("interactions", files.path("log"))).splits, (await read(PLAIN)).splits);
});

Deno.test("a table that keeps its deleted rows is refused by name", async () => {
  const marks = {
    "Delta Lake": "_delta_log/0.json",
    Hudi: ".hoodie/a",
    Iceberg: "metadata/v1.metadata.json",
  };
  for (const [name, mark] of Object.entries(marks)) {
    const message = new RegExp(`${name} table.*Export its current rows`);
    await refused(read({ "log/data/part-0.csv": PLAIN, [`log/${mark}`]: "{}" }), message);
    await refused(read(zipSync({ "t/part-0.csv": strToU8(PLAIN), [`t/${mark}`]: strToU8("{}") })), message);
  }
  using files = scratch();
  files.write("{}", "_delta_log/0.json");
  files.write(PLAIN, "year=2024/part-0.csv");
  await refused(prepared("interactions", files.path("year=2024")), /Delta Lake table/);
});

Deno.test("a stray cell far out in a sheet changes nothing", async () => {
  const rows = [["user", "item", "timestamp"], ...EVENTS.map((e) => [e.user, e.item, e.time])];
  const stray = (column, row) => `<row r="${row}"><c r="${column}${row}"><v>1</v></c></row>`;
  const noted = strFromU8(unzipSync(workbook(rows, stray("A", 20_000)))[SHEET])
    .replace("</row>", '<c r="XFD1" t="str"><v>note</v></c></row>');
  const aside = strFromU8(unzipSync(workbook(rows))[SHEET]).replaceAll(
    '</row><row r="5',
    '<c r="F1"><v>7</v></c>$&',
  );
  await assertSame({
    far: workbook(rows, stray("XFD", 1_048_576)),
    wide: workbook([], "", { [SHEET]: noted }),
    aside: workbook([], "", { [SHEET]: aside }),
  });

  const large = Buffer.from(workbook(rows));
  const unpackedSize = large.lastIndexOf("PK\x01\x02") + 24;
  large.writeUInt32LE(2 ** 30, unpackedSize);
  await refused(read(large), /limit of 1 GiB unpacked/);
  await refused(
    read(workbook([], "", { [SHEET]: noted.slice(0, noted.indexOf('<row r="99">')) })),
    /cannot be read/,
  );
});

Deno.test("a workbook's cells are read as Excel shows them, in every way of storing them", async () => {
  const cells = [
    ['t="s"><v>0</v>', "Salt & Ink"],
    ['t="s"><v>1</v>', "東京"],
    ['t="inlineStr"><is><t>a_x000D_b _x005F_x0041_</t></is>', "a\rb _x0041_"],
    ['t="str"><f>A1</f><v>&#233;</v>', "é"],
    ['t="b"><v>1</v>', "true"],
    ['t="e"><v>#REF!</v>', undefined],
    ['s="1"><v>43860.75</v>', "2024-01-31T18:00:00.000Z"],
    ['s="2"><v>43860</v>', "2024-01-31T00:00:00.000Z"],
    ['s="3"><v>43860</v>', "43860"],
    ["><v>12345678901234567</v>", "12345678901234567"],
  ];
  const row = cells.map(([xml]) => `<c ${xml}</c>`).join("");
  using files = scratch();
  const path = files.write(workbook([], "", {
    "xl/workbook.xml":
      '<workbook><workbookPr date1904="1"/><sheets><sheet name="A" r:id="r1"/></sheets></workbook>',
    [SHEET]: `<worksheet><sheetData><row/><row>${row}</row></sheetData></worksheet>`.replace(/<\/?/g, "$&x:"),
    "xl/sharedStrings.xml": "<sst><si><r><t>Salt </t></r><r><t>&amp; Ink</t></r></si>" +
      "<si><t>東京</t><rPh><t>トウキョウ</t></rPh></si></sst>",
    "xl/styles.xml": '<styleSheet><numFmts><numFmt numFmtId="164" formatCode="dd\\.mm\\.yyyy"/>' +
      '<numFmt numFmtId="165" formatCode="[Red]0 &quot;days&quot;"/></numFmts><cellStyleXfs><xf numFmtId="14"/></cellStyleXfs>' +
      `<cellXfs>${[0, 22, 164, 165].map((id) => `<xf numFmtId="${id}"/>`).join("")}</cellXfs></styleSheet>`,
  }));
  const [sheet] = await readWorkbook(path, {});
  const [{ cells: read, line }] = (await Array.fromAsync(sheet.rows())).flat();
  assert.deepEqual([line, [...read]], [2, cells.map(([, shown]) => shown)]);
});

Deno.test("past 1% of unreadable rows, the import stops", async () => {
  const log = PLAIN + PLAIN.slice(PLAIN.indexOf("\n"));
  const withBad = (count) => read(log + "u1,i1,soon\n".repeat(count));
  assert.equal((await withBad(2)).skipped["rows with a time that cannot be read"], 2);
  await refused(withBad(3), /"soon".*3 of 243 rows cannot be read/);
});

Deno.test("limits are refused by name", async () => {
  await refused(read("Report,note\n".repeat(101) + PLAIN), /no header was found in the first 100 lines/);
  await refused(
    read(`user,item,timestamp\n${'"a\nb",'.repeat(100_000)}\n`),
    /line 2: .*limit of 100,000 cells/,
  );
});
