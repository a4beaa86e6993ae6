import assert from "node:assert/strict";
import { parse } from "csv-parse/sync";
import * as fc from "fast-check";
import { parseNumber } from "../../data/tables/cells.ts";
import type { DateOrder } from "../../data/tables/dates.ts";
import { RowSplitter } from "../../data/tables/delimited.ts";
import { TimeReader } from "../../data/tables/times.ts";
import { refused } from "../support/scratch.ts";

function rowsOf(text: string, separator: string, size = text.length) {
  const splitter = new RowSplitter(separator, "f");
  const rows = [];
  for (let at = 0; at < text.length; at += size) {
    rows.push(...splitter.push(text.slice(at, at + size), false));
  }
  return [...rows, ...splitter.push("", true)];
}

function timesOf(texts: string[], order?: DateOrder) {
  const reader = new TimeReader(order);
  const times = Float64Array.from(texts, (text, row) => reader.read(text, row, `line ${row + 1}`));
  reader.settle(times);
  return [...times];
}

const seconds = (iso: string) => Date.parse(iso) / 1000;

Deno.test("rows are split as csv-parse splits them, wherever the pieces end", async () => {
  const cell = fc.string({ unit: fc.constantFrom(...'ab ,;\t"\n'), maxLength: 6 });
  const table = fc.array(fc.array(cell, { minLength: 2, maxLength: 4 }), { minLength: 1 });
  await fc.assert(
    fc.property(
      table,
      fc.constantFrom(",", ";", "\t", "::"),
      fc.integer({ min: 1, max: 9 }),
      (rows, delimiter, size) => {
        const write = (text: string) =>
          /["\n]/.test(text) || text.includes(delimiter) ? `"${text.replaceAll('"', '""')}"` : text;
        const text = rows.map((cells) => cells.map(write).join(delimiter)).join("\n");
        const expected = parse(text, { delimiter, relax_column_count: true });
        assert.deepEqual(rowsOf(text, delimiter, size).map(({ cells }) => cells), expected);
      },
    ),
    { seed: 3, numRuns: 300 },
  );
});

Deno.test("backslash escapes are read as csv-parse reads them, whether they are named or found", () => {
  const cell = fc.string({ unit: fc.constantFrom(...'ab ;"\\'), maxLength: 6 });
  const rows = fc.array(fc.array(cell, { minLength: 3, maxLength: 3 }), { minLength: 1 });
  const property = fc.property(rows, (rows) => {
    const write = (text) => `"${text.replace(/["\\]/g, "\\$&")}"`;
    const all = [['say "a"', "b", "c"], ...rows];
    const text = all.map((cells) => cells.map(write).join(";")).join("\n");
    assert.deepEqual(parse(text, { delimiter: ";", escape: "\\" }), all);
    for (const options of [{ quoting: "backslash" }, { width: 3 }]) {
      assert.deepEqual(new RowSplitter(";", "f", options).push(text, true).map(({ cells }) => cells), all);
    }
  });
  fc.assert(property, { seed: 4, numRuns: 300 });
});

Deno.test("quotes that do not enclose a cell are text, and rows know their lines", async () => {
  assert.deepEqual(rowsOf('1\t"Odd" Al\n2\t"two\nlines"\n3\t12" single\n4\t"stray', "\t"), [
    { cells: ["1", '"Odd" Al'], line: 1 },
    { cells: ["2", "two\nlines"], line: 2 },
    { cells: ["3", '12" single'], line: 4 },
    { cells: ["4", '"stray'], line: 5 },
  ]);
  await refused(() => rowsOf('a,b\n1,"open\n2,x', ","), /line 2: .*never closed/);
});

Deno.test("numbers are read with either decimal mark, and not guessed", () => {
  const texts = [
    "4,5",
    "4.5",
    "45e-1",
    "４.５",
    "1.706.711.400",
    "1,706,711,400",
    "1,234",
    "0x10",
    "",
    "four",
  ];
  assert.deepEqual(texts.map(parseNumber), [4.5, 4.5, 4.5, 4.5, 1706711400, 1706711400, NaN, NaN, NaN, NaN]);
});

Deno.test("the usual spellings of one moment are one moment", () => {
  const spellings = [
    ...[
      "2024-01-31T14:30:00Z",
      "2024-01-31 14:30",
      "2024-01-31T15:30:00.000+01:00",
      "2024-01-31 09:00:00 -0530",
    ],
    ...[
      "2024-01-31 14:30:00+00",
      "2024-01-31 14:30:00 UTC",
      "2024/1/31 14:30",
      "20240131T143000Z",
      "2024年1月31日 14:30",
    ],
    ...[
      "31/01/2024 14:30",
      "1/31/2024 2:30 PM",
      "1/31/24 2:30:00 p.m.",
      "31.01.2024, 14:30",
      "31.01.24 14:30",
    ],
    ...["31 Jan 2024 14:30", "31-Jan-24 14:30", "January 31st, 2024 at 2:30pm", "31/Jan/2024:14:30:00 +0000"],
    ...[
      "Wed, 31 Jan 2024 09:30:00 EST",
      "Wed Jan 31 14:30:00 +0000 2024",
      "Wed Jan 31 2024 15:30:00 GMT+0100 (CET)",
    ],
    ...["1706711400", "1706711400.0", "1706711400000", "1706711400000000", "1706711400000000000"],
  ];
  for (const text of spellings) assert.deepEqual(timesOf([text]), [seconds("2024-01-31T14:30:00Z")], text);
  assert.deepEqual(timesOf(["1/31/2024 12:05 AM"]), [seconds("2024-01-31T00:05:00Z")]);
});

Deno.test("what is no date is not made into one", () => {
  for (
    const text of [
      "2023-02-29",
      "2024-13-01",
      "31/31/2024",
      "2024-01-31 25:00",
      "14:30",
      "soon",
      "0000-00-00",
    ]
  ) {
    assert.deepEqual(timesOf([text]), [NaN], text);
  }
});

Deno.test("the order of day and month comes from a later row or from the flag, never from a guess", async () => {
  assert.equal(timesOf(["01/02/2024", "13/02/2024"])[0], seconds("2024-02-01"));
  assert.equal(timesOf(["01/02/2024", "02/13/2024"])[0], seconds("2024-01-02"));
  assert.equal(timesOf(["01/02/2024"], "mdy")[0], seconds("2024-01-02"));
  assert.equal(timesOf(["24/01/15"], "ymd")[0], seconds("2024-01-15"));
  await refused(
    () => timesOf(["03/03/2024", "01/02/2024"]),
    /line 2: "01\/02\/2024" is an ambiguous.*--date-order dmy/,
  );
  await refused(() => timesOf(["24/01/15"]), /ambiguous.*--date-order ymd/);
  await refused(() => timesOf(["13/01/2024", "01/13/2024"]), /line 2: .*line 1/);
  await refused(() => timesOf(["13/01/2024"], "mdy"), /Check --date-order/);
  await refused(() => timesOf(["2024-01-31", "45322"]), /line 2: "45322" cannot be compared with dates/);
});
