import assert from "node:assert/strict";
import { refused } from "../support/scratch.ts";
import { loadPrepared } from "./fixtures.ts";

const tsv = (rows) => rows.map((row) => row.join("\t") + "\n").join("");
const EARLY = [
  [1, "U1", "11/9/2019 1:00:00 PM", "N1 N2", "N5-0 N4-1"],
  [2, "U1", "11/9/2019 9:00:00 AM", "N1 N2", "N3-1 N4-0 N6-1 N4-0"],
  [3, "U2", "11/10/2019 9:00:00 AM", "N1", "N3-0 N4-0"],
];
const LATE = [
  [1, "U1", "11/12/2019 9:00:00 AM", "N1 N2", "N7-0 N5-1 N3-0"],
  [2, "U3", "11/11/2019 9:00:00 AM", "", "N7-1 N5-0"],
];
const NEWS = tsv([1, 2, 3, 4, 5, 6, 7, 8].map((n) => [
  `N${n}`,
  "sports",
  "golf",
  `"Story" ${n}`,
  n === 1 ? "What happened." : "",
  "",
  '[{"Label": "Golf"}]',
  "[]",
]));
const brief = ({ id, history, candidates, relevant }) =>
  [[id], history, candidates.map(({ id }) => id), [...relevant.keys()]].map((list) => list.join(" "));

Deno.test("an impression's list is the pool, its clicks are relevant, and the split is by time", async () => {
  const sources = [
    { "behaviors.tsv": tsv([...LATE, ...EARLY]) },
    { "MINDsmall_train/behaviors.tsv": tsv(EARLY), "MINDsmall_dev/behaviors.tsv": tsv(LATE) },
  ];
  for (const files of sources) {
    const { train, validation, test, sequences, summary } = await loadPrepared("mind", "", files);
    assert.deepEqual([...train.map(brief).sort(), ...validation.map(brief), ...test.map(brief)], [
      ["U1:3", "N1 N2", "N3 N4 N6", "N3 N6"],
      ["U1:5", "N1 N2", "N5 N4", "N4"],
      ["U3:1", "", "N7 N5", "N7"],
      ["U1:6", "N1 N2", "N7 N5 N3", "N5"],
    ]);
    assert.deepEqual(sequences, [{ user: "U1", items: ["N1", "N2", "N3", "N6", "N4"] }]);
    assert.deepEqual(summary.skipped.map(({ reason }) => reason), ["impressions without a click"]);
  }
});

Deno.test("news give titles, abstracts and categories", async () => {
  const files = { "behaviors.tsv": tsv([...EARLY, ...LATE]), "news.tsv": NEWS };
  const fields = { category: "sports", subcategory: "golf" };
  const { items, test } = await loadPrepared("mind", "behaviors.tsv", files, { poolSize: 3, maxHistory: 1 });
  assert.deepEqual([items.length, items[0]], [8, {
    id: '"Story" 1',
    title: "",
    text: "What happened.",
    fields,
  }]);
  assert.deepEqual([test[0].history, test[0].candidates[0].fields], [['"Story" 2'], fields]);
  const byIds = await loadPrepared("mind", "behaviors.tsv", files, { title: "none" });
  assert.deepEqual([byIds.items[0].id, byIds.items[0].title], ["N1", '"Story" 1']);
});

Deno.test("impressions given as a log are refused, with the command that reads them", async () => {
  for (const options of [{}, { user: "2", time: "3", item: "5", dateOrder: "mdy" }]) {
    await refused(
      loadPrepared("interactions", "b.tsv", { "b.tsv": tsv([...EARLY, ...LATE]) }, options),
      /`prepare mind`/,
    );
  }
});
