import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { gzipSync } from "node:zlib";
import * as fc from "fast-check";
import { parquetWriteBuffer } from "hyparquet-writer";
import type { PrepareOptions } from "../../data/settings.ts";
import { jsonLines, refused, scratch } from "../support/scratch.ts";
import { type Event, inventEvents, logOf, prepared, table, titleOf, type Written } from "./fixtures.ts";

const EVENTS = inventEvents();
const iso = (event: Event) => new Date(event.time * 1000).toISOString();

async function fromLog(content: string | Uint8Array, options: PrepareOptions = {}) {
  using files = scratch();
  return await prepared("interactions", files.write(content), options);
}

Deno.test("no split shows anything that happened after it, going by the log itself", async () => {
  await fc.assert(
    fc.asyncProperty(fc.nat(), fc.constantFrom(12, 8000), async (seed, hours) => {
      const events = inventEvents({ seed, hours });
      const { splits } = await fromLog(logOf(events), { seed, sizes: [50, 20, 30] });
      const ofUser = ({ id }: Written) => events.filter(({ user }) => user === id.split(":")[0]);
      const when = (example: Written, name: string) =>
        ofUser(example).find(({ item }) => titleOf(item) === name)!.time;
      const targets = (examples: Written[]) => examples.map((example) => when(example, example.relevant[0]));
      const debut = (name: string) =>
        Math.min(...events.filter(({ item }) => titleOf(item) === name).map((e) => e.time));
      const order = [splits.train, splits.validation, splits.test];
      for (const [index, examples] of order.entries()) {
        const future = Math.min(...targets(order.slice(index + 1).flat()));
        assert.ok(Math.max(...targets(examples)) < future);
        for (const example of examples) {
          const times = [...example.history, ...example.relevant].map((name) => when(example, name));
          assert.deepEqual(times, times.toSorted((a, b) => a - b));
          const between = ofUser(example).filter(({ time }) => time > times[0] && time < times.at(-1)!);
          assert.ok(between.every(({ item }) => example.history.includes(titleOf(item))));
          assert.ok(example.candidates.every((name) => debut(name) < future));
          const met = example.candidates.filter((name) =>
            ofUser(example).some(({ item }) => titleOf(item) === name)
          );
          assert.deepEqual(met, example.relevant);
        }
      }
    }),
    { seed: 4, numRuns: 8 },
  );
});

Deno.test("a large log gives the paper's sizes, and pools whose order tells nothing", async () => {
  const log = logOf(inventEvents({ users: 500, each: 30, items: 400 }));
  const { splits, all } = await fromLog(log);
  assert.deepEqual(Object.values(splits).map(({ length }) => length), [10_000, 200, 2000]);
  assert.equal(new Set(all.map(({ id }) => id)).size, all.length);
  assert.ok(all.every(({ candidates, history }) => new Set(candidates).size === 20 && history.length <= 10));
  const places = Map.groupBy(all, ({ candidates, relevant }) => candidates.indexOf(relevant[0]));
  assert.equal(places.size, 20);
  assert.ok([...places.values()].every(({ length }) => Math.abs(length - all.length / 20) < 100));
  assert.equal((await fromLog(log, { all: true, poolSize: 2 })).all.length, 500 * 29);
});

Deno.test("a small log is shared out whole, and only the seed changes the result", async () => {
  const { splits } = await fromLog(logOf(EVENTS));
  assert.deepEqual(Object.values(splits).map(({ length }) => length), [115, 2, 23]);
  assert.deepEqual((await fromLog(logOf(EVENTS.toReversed()))).splits, splits);
  assert.notDeepEqual((await fromLog(logOf(EVENTS), { seed: 1 })).splits, splits);
});

Deno.test("a log gives the same examples however it was exported", async () => {
  const rows = (time: (event: Event) => unknown[], rating = (e: Event): unknown => e.rating) =>
    EVENTS.map((e) => [e.user, titleOf(e.item), rating(e), ...time(e)]);
  const local =
    (locale: string) => (e: Event) => [new Date(iso(e)).toLocaleString(locale, { timeZone: "UTC" })];
  const header = ["User ID", "ITEM ", "Rating", "Timestamp (UTC)"];
  const german = table([header, ...rows(local("de"), (e) => String(e.rating).replace(".", ","))], ";");
  const objects = EVENTS.map((e) => ({
    userId: +e.user,
    item: titleOf(e.item),
    rating: e.rating,
    created_at: iso(e),
  }));
  const parquet = parquetWriteBuffer({
    rowGroupSize: 50,
    columnData: [
      { name: "user_id", type: "INT64", data: EVENTS.map((e) => BigInt(e.user)) },
      { name: "item_id", type: "STRING", data: EVENTS.map((e) => titleOf(e.item)) },
      { name: "rating", type: "DOUBLE", data: EVENTS.map((e) => e.rating) },
      { name: "event_time", type: "TIMESTAMP", data: EVENTS.map((e) => new Date(iso(e))) },
    ],
  });
  const exports: Record<string, [string | Uint8Array, PrepareOptions?]> = {
    "German Excel": [
      Buffer.from(
        `sep=;\nExport of items; by user\n;;;\n${german}\n;;;\n`.replaceAll("\n", "\r\n"),
        "latin1",
      ),
      {
        encoding: "cp1252",
      },
    ],
    "Unicode text": [Buffer.from("\ufeff" + table([header, ...rows(local("en-US"))], "\t"), "utf16le")],
    "decomposed accents, packed": [gzipSync(logOf(EVENTS).normalize("NFD"))],
    "serial dates": [table([header, ...rows((e) => [e.time / 86_400 + 25_569])], "|")],
    "date and time apart": [
      table([["user", "item", "rating", "Date", "Time"], ...rows((e) => iso(e).split("T"))]),
    ],
    "a data frame's ids": [logOf(EVENTS.map((e) => ({ ...e, user: e.item % 2 ? e.user : `${e.user}.0` })))],
    "ids and titles": [table([
      ["ts", "title", "item_id:token", "customer", "stars"],
      ...EVENTS.map((e) => [e.time * 1000, titleOf(e.item), e.item, e.user, e.rating]),
    ])],
    "other names": [table([["a", "b", "c", "d"], ...rows((e) => [e.time])]), {
      user: "A",
      item: "b",
      rating: "c",
      time: "d",
    }],
    "no header": [table(rows((e) => [e.time])), { user: "1", item: "2", rating: "3", time: "4" }],
    "JSON Lines": [jsonLines(objects)],
    "nested JSON": [
      JSON.stringify(objects.map(({ userId, ...rest }) => ({ user: { id: userId }, ...rest })), null, 2),
    ],
    "Parquet": [new Uint8Array(parquet)],
  };
  const expected = await fromLog(logOf(EVENTS), { minRating: 2.5 });
  assert.deepEqual(expected.skipped, {
    "rows rated below 2.5": EVENTS.filter(({ rating }) => rating < 2.5).length,
  });
  for (const [how, [content, options]] of Object.entries(exports)) {
    const { splits, skipped } = await fromLog(content, { minRating: 2.5, ...options });
    assert.deepEqual([splits, skipped], [expected.splits, expected.skipped], how);
  }
  await refused(fromLog(new Uint8Array(parquet).subarray(0, 200)), /Parquet file is damaged/);
});

Deno.test("the parts of a log in a folder are read as one", async () => {
  using files = scratch();
  files.write(logOf(EVENTS.slice(0, 50)), "part-0-a1.csv");
  files.write(logOf(EVENTS.slice(50)), "part-1-b2.csv");
  files.write("", "_SUCCESS");
  assert.deepEqual((await prepared("interactions", files.dir)).splits, (await fromLog(logOf(EVENTS))).splits);
  files.write("id,title\n", "items.csv");
  await refused(prepared("interactions", files.dir), /expected one log.*"items.csv"/);
});

Deno.test("rows that cannot be used are counted by their cause, and change nothing else", async () => {
  const [{ user, item, time }] = EVENTS;
  const repeats = table([[user, titleOf(item), 3, time + 1], [user, titleOf(item), 3, time]]);
  const odd = `,a,3,1\nNULL,a,3,1\n1,,3,1\nTotal,5,3\n1,a,3,never\n1,a, b,3,1\n1.23457E+15,a,3,1\n`;
  const log = logOf(EVENTS) + table(inventEvents({ seed: 1 }).map((e) => [`v${e.user}`, e.item, 3, e.time]));
  const { splits, skipped } = await fromLog(log + repeats + odd);
  assert.deepEqual(splits, (await fromLog(log)).splits);
  assert.deepEqual(skipped, {
    "rows without a user": 2,
    "rows without an item": 1,
    "rows without a time": 1,
    "rows with a time that cannot be read": 1,
    "rows with more cells than the header": 1,
    "rows with an id that a spreadsheet has rounded": 1,
    "repeats of an item by the same user": 2,
  });
  const kept = await fromLog(logOf(EVENTS) + repeats, { keepRepeats: true });
  assert.deepEqual([kept.all.length, kept.skipped], [141, { "duplicate rows": 1 }]);
});

Deno.test("--keep-order keeps the order of a day's rows, whichever way the file runs, and rows without a time have theirs", async () => {
  const rows = [..."fedcba"].map((item, at) => ["u", item, `2024-01-0${1 + (at >> 1)}`]);
  const logs = [
    [["user", "item", "date"], ...rows],
    [["user", "item", "date"], ...rows.toReversed()],
    [["user", "item"], ...rows.map((row) => row.slice(0, 2))],
  ];
  for (const log of logs) {
    const { all, notes } = await fromLog(table(log), { keepOrder: log[0].length === 3 });
    assert.deepEqual(all.find(({ id }) => id === "u:6")?.history, [..."fedcb"]);
    assert.match(notes.join(), /pools of fewer than 20, for lack of other items: 5/);
  }
});

Deno.test("items that share a title stay apart", async () => {
  using files = scratch();
  const items = files.write("id,name\n1,Twin\n2,Twin\n3,Twin [1]\n");
  const { all } = await fromLog("user,item\nu,1\nu,2\nu,3\nu,4\nu,5\n", { items });
  assert.deepEqual(all.find(({ id }) => id === "u:5")?.history, [
    "Twin [1] [1]",
    "Twin [2]",
    "Twin [1] [3]",
    "4",
  ]);
});

Deno.test("a table of titles needs a column that is known, or named", async () => {
  using files = scratch();
  const [log, items] = [
    "user,item\nu,1\nu,2\nu,3\nu,4\n",
    files.write("item_id,genre,label\n1,Jazz,First\n"),
  ];
  await refused(fromLog(log, { items }), /among "item_id", "genre", "label". Name it with --title/);
  assert.deepEqual((await fromLog(log, { items, title: "label" })).splits.test[0].history, [
    "First",
    "2",
    "3",
  ]);
});

Deno.test("what is unclear about a log is refused with the flag that settles it", async () => {
  const body = (row: (at: number) => string) =>
    Array.from({ length: 40 }, (_, at) => row(at) + "\n").join("");
  const unclear: [string, RegExp, PrepareOptions?][] = [
    [
      "who,item,time\n1,2,3\n",
      /line 1: there is no column like "userid" among "who", "item", "time".*--user/,
    ],
    ["1\t2\t3\n4\t5\t6\n", /without a header with --user NUMBER/],
    ["user,item,when\n1,2,3\n", /among "when". Name it with --time, or add --time none/],
    ["user,item,when\n1,2,3\n", /--time names "wen".*Did you mean "when"/, { time: "wen" }],
    ["user,item,item,time\n1,2,3,4\n", /two columns are called "item".*--item 2/],
    ["user,item,time\n1,2,3\n", /no column like "rating".*--rating/, { minRating: 3 }],
    ["user,item,date\n" + body((at) => `1,${at},0${1 + at % 9}/10/2024`), /line 2: .*--date-order/],
    ["user,item,time\n" + body((at) => `1,${at},Monday`), /line 2: .*"Monday".*--time.*40 of 40 rows/],
    ["user,item,time\n" + body((at) => `1,${at},7`), /fewer than three different times.*--time none/],
    ["user,item,time\n" + body((at) => `${at},1,${at}`), /only 0 of the three.*--min-history/],
    [
      "user,asin,title,time\n" + body((at) => `${at},1,Review ${at},${at}`),
      /"title" keeps changing.*--title none/,
    ],
    ["", /empty/],
  ];
  for (const [log, message, options] of unclear) await refused(fromLog(log, options), message);
});
