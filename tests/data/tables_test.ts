import assert from "node:assert/strict";
import * as fc from "fast-check";
import { chunks } from "../../base/lists.ts";
import { parseNumber } from "../../data/tables/cells.ts";
import type { DateOrder } from "../../data/tables/dates.ts";
import { splitRows } from "../../data/tables/delimited.ts";
import { TimeReader } from "../../data/tables/times.ts";
import { refused } from "../support/scratch.ts";

async function rowsOf(text: string, dialect, size = text.length) {
  const pieces = ReadableStream.from(chunks([...text], size).map((piece) => piece.join("")));
  return (await Array.fromAsync(splitRows(pieces, dialect, "f", 1))).flat();
}

function timesOf(texts: string[], order?: DateOrder, zones?: string[]) {
  const reader = new TimeReader(order, zones);
  const times = Float64Array.from(texts, (text, row) => reader.read(text, row, `line ${row + 1}`));
  reader.correctAmbiguous(times);
  return [...times];
}

const seconds = (iso: string) => Date.parse(iso) / 1000;

Deno.test("rows come back as they were written, each with its line, wherever the pieces end", async () => {
  const cell = fc.string({ unit: fc.constantFrom(...'aé ,;\t"\\\n'), maxLength: 6 });
  const row = fc.record({ cells: fc.array(cell, { minLength: 2, maxLength: 4 }), gap: fc.nat(2) });
  const dialect = fc.record({
    separator: fc.constantFrom(",", ";", "\t", "::", " "),
    quoting: fc.constantFrom(undefined, "backslash"),
  });
  const rows = fc.array(row, { minLength: 1 });
  const property = fc.asyncProperty(
    rows,
    dialect,
    fc.integer({ min: 1, max: 9 }),
    async (rows, dialect, size) => {
      const escaped = (cell) => dialect.quoting ? cell.replace(/["\\]/g, "\\$&") : cell.replaceAll('"', '""');
      const write = (cell) => /^[aé]*$/.test(cell) ? cell : `"${escaped(cell)}"`;
      let text = "";
      const expected = rows.map(({ cells, gap }) => {
        const line = (text += "\n".repeat(gap + 1)).split("\n").length;
        text += cells.map(write).join(dialect.separator);
        return { cells, line };
      });
      assert.deepEqual(await rowsOf(text, dialect, size), expected);
    },
  );
  await fc.assert(property, { seed: 3, numRuns: 300 });
});

Deno.test("a quote within a cell is text, and one that opens a cell must enclose it", async () => {
  const cellsOf = async (text, quoting?) =>
    (await rowsOf(text, { separator: ",", quoting })).map((row) => row.cells);
  assert.deepEqual(await cellsOf('1,12" single\n2, "a, b" \n'), [["1", '12" single'], ["2", "a, b"]]);
  assert.deepEqual(await cellsOf('1,"Odd" Al\n2,"stray', "none"), [["1", '"Odd" Al'], ["2", '"stray']]);
  await refused(cellsOf('a,b\n\n1,"open\n2,x'), /line 3: .*never closed.*--quotes none/);
  await refused(cellsOf('a,"b\nc"\n1,"Odd" Al\n'), /line 3: .*--quotes none/);
  await refused(cellsOf('a,b\n1,"open\n2,"x, y"\n'), /line 2: .*--quotes none/);
  await refused(cellsOf('a,b\n1,"say \\"x\\""\n'), /line 2: .*--quotes backslash/);
});

Deno.test("a row without end is refused at its limit", async () => {
  async function* endless() {
    yield 'a,b\n1,"';
    while (true) yield "x".repeat(2 ** 20);
  }
  await refused(Array.fromAsync(splitRows(endless(), { separator: "," }, "f", 1)), /line 2: .*16 MiB/);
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

Deno.test("a column of serials or of dates without dashes gives true times, and a counter stays as it is", () => {
  assert.deepEqual(timesOf(["45322.75", "45323"]), [seconds("2024-01-31T18:00Z"), seconds("2024-02-01")]);
  assert.deepEqual(timesOf(["20240131", "20240201"]), [seconds("2024-01-31"), seconds("2024-02-01")]);
  assert.deepEqual([timesOf(["7", "45322"]), timesOf(["20240131", "20240132"])], [[7, 45322], [
    20240131,
    20240132,
  ]]);
});

Deno.test("a name that several zones share is asked about, unless an offset stands beside it", async () => {
  for (
    const text of [
      "2024-01-31 22:30 CST",
      "Wed Jan 31 22:30:00 CST 2024",
      "1/31/2024 10:30PM cst",
      "31 Jan 2024 20:00 IST",
    ]
  ) {
    await refused(() => timesOf([text]), /line 1: .*several time zones. Add --zone [CI]ST=/i);
    assert.deepEqual(timesOf([text], undefined, ["CST=+08:00", "ist=+0530"]), [
      seconds("2024-01-31T14:30:00Z"),
    ], text);
  }
  await refused(
    () => timesOf(["2024-07-01 10:00 BST"], undefined, ["CST=-6"]),
    /--zone BST=\+01:00 \(Britain\) or/,
  );
  for (const text of ["2024-01-31 22:30:00 +0800 CST", "Wed Jan 31 2024 08:30:00 GMT-0600 (CST)"]) {
    assert.deepEqual(timesOf([text]), [seconds("2024-01-31T14:30:00Z")], text);
  }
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
