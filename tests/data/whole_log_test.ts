import assert from "node:assert/strict";
import { jsonLines } from "../support/scratch.ts";
import { inventEvents, loadPrepared, logOf, table, titleOf } from "./fixtures.ts";

const ROWS = [1, 2, 3, 4, 5, 6].flatMap((user) =>
  [1, 2, 3, 4].map((item) => [user, item, 5, user * 10 + item])
);
const LOG = "user,item,rating,timestamp\n" + table(ROWS);

Deno.test("sequences hold the whole training period and nothing later, however few examples are written", async () => {
  const events = inventEvents({ hours: 1e5 }).sort((a, b) => a.time - b.time);
  const { sequences, items, summary } = await loadPrepared("interactions", "log.csv", {
    "log.csv": logOf(events),
  }, {
    sizes: [10, 2, 2],
  });
  const start = Date.parse(/validation starts at (.*?),/.exec(summary.notes.join())[1] + "Z") / 1000;
  const expected = Map.groupBy(events.filter(({ time }) => time < start), ({ user }) => user);
  assert.deepEqual(
    new Map(sequences.map(({ user, items }) => [user, items])),
    new Map([...expected].map(([user, rows]) => [user, rows.map(({ item }) => titleOf(item))])),
  );
  assert.deepEqual(new Set(items.map(({ id }) => id)), new Set(events.map(({ item }) => titleOf(item))));
});

Deno.test("the catalogue keeps a table's columns, and items without rows rename no other", async () => {
  const rows = [
    ["", "sku", "Product Name", "Price", "zip", "description", "id"],
    [0, 1, "Ash", "4,50", "01234", "A tree", "x"],
    [1, 2, "Twin", "12", "", "", ""],
    [2, 3, "Twin", "ask", "N/A", "", ""],
    [3, 9, "Ash", "-1.5", "12345678901234567", "", ""],
    [4, 4, "", "1.200", "", "", ""],
    ["", "End of report"],
  ];
  const contents = { "log.csv": LOG, "items.csv": table(rows, ";") };
  const { items, summary, test } = await loadPrepared("interactions", "log.csv", contents, {
    items: "items.csv",
  });
  assert.deepEqual(items, [
    { id: "Ash", title: "", text: "A tree", fields: { Price: 4.5, zip: "01234", item_id: "x", log_id: "1" } },
    { id: "Twin [2]", title: "Twin", text: "", fields: { Price: 12, log_id: "2" } },
    { id: "Twin [3]", title: "Twin", text: "", fields: { Price: "ask", log_id: "3" } },
    { id: "4", title: "", text: "", fields: { Price: 1.2 } },
    { id: "Ash [9]", title: "Ash", text: "", fields: { Price: -1.5, zip: "12345678901234567", log_id: "9" } },
  ]);
  assert.match(summary.notes.join("\n"), /"Price" has both numbers.*"ask"\n.*1.200 is read as 1.2/);
  assert.match(summary.read[1], /also kept: "Price", "zip", "description as text", "id as item_id"/);
  assert.deepEqual(test.flatMap((one) => one.candidates).find(({ id }) => id === "Twin [3]").fields, {
    Price: "ask",
    log_id: "3",
  });
});

Deno.test("with --title none, items keep their ids, and JSON keeps its lists", async () => {
  const contents = {
    "log.csv": LOG,
    "items.json": jsonLines([{ id: 2, title: "Elm", tags: ["a"], size: { h: 1 } }]),
  };
  const { items } = await loadPrepared("interactions", "log.csv", contents, {
    items: "items.json",
    title: "none",
  });
  assert.deepEqual(items[1], { id: "2", title: "Elm", text: "", fields: { tags: ["a"], size: { h: 1 } } });
});

Deno.test("each edition of MovieLens gives genres and years", async () => {
  const titles = ["Ash (1995)", "Elm (2001)", "Oak (1950)", "Yew"];
  const flags = (...on) => Array.from({ length: 19 }, (_, at) => Number(on.includes(at)));
  const movies = (none) => titles.map((title, at) => [at + 1, title, at === 0 ? "Action|Western" : none]);
  const old = titles.map((
    title,
    at,
  ) => [at + 1, title, "01-Jan-1995", "", "", ...at === 0 ? flags(1, 18) : flags(0)]);
  const editions = [
    { "ratings.csv": LOG, "movies.csv": "movieId,title,genres\n" + table(movies("(no genres listed)")) },
    { "ratings.dat": table(ROWS, "::"), "movies.dat": table(movies(""), "::") },
    { "u.data": table(ROWS, "\t"), "u.item": table(old, "|") },
  ];
  for (const edition of editions) {
    const { items } = await loadPrepared("movielens", "", edition);
    assert.deepEqual(items.map(({ id, fields }) => [id, fields]), [
      ["Ash", { genres: ["Action", "Western"], year: 1995, log_id: "1" }],
      ["Elm", { genres: [], year: 2001, log_id: "2" }],
      ["Oak", { genres: [], year: 1950, log_id: "3" }],
      ["Yew", { genres: [], log_id: "4" }],
    ]);
  }
});
