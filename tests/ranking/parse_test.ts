import * as fc from "fast-check";
import assert from "node:assert/strict";
import { BLOCKS, spellings, writeCompletion } from "../../ranking/names.ts";
import { caseOf, parseCompletion } from "../../ranking/parse.ts";
import { namesIn } from "../../ranking/rewards.ts";
import { exampleOf } from "../support/examples.ts";

const FORMATS = Object.keys(BLOCKS) as (keyof typeof BLOCKS)[];
const abc = exampleOf(["A", "B", "C"], ["A"]);

function read(text: string, example = abc, format: typeof FORMATS[number] = "two-block") {
  const { answer, trained, tags } = parseCompletion(text, example, format);
  const cut = (spans: typeof tags) => spans.map((span) => text.slice(...span));
  return {
    case: caseOf(answer, format),
    slate: answer.slate && namesIn(answer.slate),
    rank: answer.rank && namesIn(answer.rank),
    trained: [cut(trained.slate), cut(trained.rank)],
    tags: cut(tags),
  };
}

Deno.test("case 1 trains each block's content and no tag", () => {
  assert.deepEqual(read("Sure. <SLATE>A, B</SLATE>\n<RANK>B</RANK> Done."), {
    case: 1,
    slate: ["A", "B"],
    rank: ["B"],
    trained: [["A, B"], ["B"]],
    tags: ["<SLATE>", "</SLATE>", "<RANK>", "</RANK>"],
  });
});

Deno.test("case 2 blames the rank phase for what follows the slate, or for everything if nothing does", () => {
  assert.deepEqual(read("<SLATE>A</SLATE> <RANK>A").trained, [["A"], [" <RANK>A"]]);
  assert.deepEqual(read("<SLATE>A</SLATE>").trained, [["A"], ["<SLATE>A</SLATE>"]]);
  assert.equal(read("<RANK>A</RANK><SLATE>A</SLATE>").case, 2);
});

Deno.test("case 3 trains the whole completion under the slate loss only", () => {
  const text = "<SLATE>A <RANK>A</RANK>";
  assert.deepEqual(read(text), {
    case: 3,
    slate: undefined,
    rank: undefined,
    trained: [[text], []],
    tags: [],
  });
});

Deno.test("a one-block format reads only its own block", () => {
  const text = "<SLATE>A</SLATE><RANK>B</RANK>";
  assert.deepEqual(read(text, abc, "select").trained, [["A"], []]);
  assert.deepEqual(read(text, abc, "rank-only").trained, [[], ["B"]]);
  assert.deepEqual(read("no", abc, "rank-slate").trained, [[], ["no"]]);
  assert.equal(read("no", abc, "rank-slate").case, 3);
});

Deno.test("the first slate counts, then the first rank after it", () => {
  const { slate, rank } = read("<RANK>C</RANK><SLATE>A</SLATE><SLATE>B</SLATE><RANK>A</RANK><RANK>B</RANK>");
  assert.deepEqual([slate, rank], [["A"], ["A"]]);
});

Deno.test("thinking is skipped, closed or not, even if the chat template opened it", () => {
  assert.deepEqual(read("<think><SLATE>B</SLATE></think><SLATE>A</SLATE>").slate, ["A"]);
  assert.deepEqual(read("maybe <SLATE>B</SLATE></think><SLATE>A</SLATE>").slate, ["A"]);
  assert.deepEqual(read("<SLATE>A</SLATE><think><RANK>B</RANK></think><RANK>A</RANK>").rank, ["A"]);
  assert.deepEqual(read("<think>never closed <SLATE>B</SLATE>").slate, undefined);
});

Deno.test("the longest name wins, in any case and spacing, and unknown names are kept", () => {
  const pool = exampleOf(["Crosby", "Stills & Nash", "Crosby, Stills & Nash", "Élodie"], ["Crosby"]);
  const { slate } = read("<SLATE> crosby ,STILLS & NASH, Crosby,, E\u0301LODIE, Crosby Jr,</SLATE>", pool);
  assert.deepEqual(slate, ["Crosby, Stills & Nash", "Crosby", "Élodie", "Crosby Jr"]);
});

Deno.test("a name is respelt only where it could be misread", () => {
  const pool = [
    "Harbour, The",
    "Harbour",
    "A",
    "B",
    "A, B",
    "x\ny",
    "x y",
    "blur",
    "Blur",
    "a</SLATE>b",
    "<3",
  ];
  assert.deepEqual(
    [...spellings(exampleOf(pool, [])).values()],
    ["Harbour, The", "Harbour", "A (2)", "B", "A, B", "x y", "x y (2)", "blur", "Blur", "a‹/SLATE›b", "<3"],
  );
});

const piece = fc.constantFrom(
  ...[
    "a",
    "A",
    "b",
    ",",
    ", ",
    " ",
    "\n",
    '"',
    " (2)",
    "(3)",
    "é",
    "e\u0301",
    "東京",
    "ß",
    "Σ",
    "<",
    ">",
    "\ud800",
  ],
  ...["</SLATE>", "<SLATE>", "<RANK>", "</RANK>", "<think>", "</think>", "‹RANK›", ",".repeat(17), ";"],
);
const name = fc.oneof(piece, fc.constantFrom("a", "b", "a, b", "b, a")).chain((first) =>
  fc.array(piece, { maxLength: 3 }).map((rest) => first + rest.join(""))
);

Deno.test("any list of any names reads back as it was written", async () => {
  const pools = fc.uniqueArray(name, { minLength: 1, maxLength: 12 });
  const lists = pools.chain((pool) => fc.tuple(fc.constant(pool), fc.array(fc.constantFrom(...pool))));
  await fc.assert(
    fc.property(lists, fc.constantFrom(...FORMATS), ([pool, list], format) => {
      const example = exampleOf(pool, []);
      const target = { slate: list, rank: list.toReversed() };
      const { answer } = parseCompletion(writeCompletion(example, target, format), example, format);
      for (const phase of BLOCKS[format]) {
        assert.deepEqual(answer[phase], target[phase].map((name) => ({ name, inPool: true })));
      }
    }),
    { seed: 1, numRuns: 3000 },
  );
});

Deno.test("in any text, spans stay in bounds and a well-formed answer trains no character twice", async () => {
  const tag = fc.constantFrom("<SLATE>", "</SLATE>", "<RANK>", "</RANK>");
  await fc.assert(
    fc.property(fc.array(fc.oneof(piece, tag), { maxLength: 30, size: "max" }), (pieces) => {
      const text = pieces.join("");
      const { answer, trained, tags } = parseCompletion(text, abc, "two-block");
      const spans = [...trained.slate, ...trained.rank, ...tags].sort((a, b) => a[0] - b[0] || a[1] - b[1]);
      for (const [start, end] of spans) assert.ok(0 <= start && start <= end && end <= text.length);
      if (answer.rank) spans.slice(1).forEach(([start], index) => assert.ok(start >= spans[index][1]));
    }),
    { seed: 2, numRuns: 1000 },
  );
});

Deno.test("a megabyte of hostile text parses; quadratic work would never end", () => {
  const long = exampleOf([`${"a,".repeat(900)}b`, `${"a,".repeat(16)}b`], []);
  assert.equal(read("<SLATE>".repeat(150_000)).case, 3);
  assert.equal(read("<think>".repeat(150_000)).case, 3);
  assert.equal(read("<think></think>".repeat(70_000)).case, 3);
  assert.equal(read(`<SLATE>${"<|a".repeat(100_000)}${" ".repeat(700_000)}</SLATE>`).slate?.length, 1);
  assert.equal(read(`<SLATE>${"a,".repeat(200_000)}</SLATE>`, long).slate?.length, 200_000);
});
