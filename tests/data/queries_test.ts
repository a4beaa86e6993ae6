import assert from "node:assert/strict";
import { gzipSync } from "node:zlib";
import { strToU8, zipSync } from "fflate";
import { parquetWriteBuffer } from "hyparquet-writer";
import { mapValues, range } from "../../base/lists.ts";
import { loadDataset } from "../../data/dataset.ts";
import { prepare } from "../../data/prepare.ts";
import type { Candidate } from "../../ranking/example.ts";
import { fgrpo } from "../support/cli.ts";
import { jsonLines, refused, scratch } from "../support/scratch.ts";
import { prepared, table } from "./fixtures.ts";

const N = 30;
const ask = (n: number) => `Where is thing${n} made?`;
const tell = (n: number) => `Thing${n % N} comes from Zürich, "town ${n % N}".`;
const others = (n: number) => [1, 2, 3].map((step) => tell(n + step));
const PAIRS = range(N).flatMap((n) => [[ask(n), tell(n), 1], ...others(n).map((text) => [ask(n), text, 0])]);
const HEADER = ["query", "passage", "label"];

const queries = (source: string, options = {}) => prepared<Candidate>("queries", source, options);
const numberOf = ({ query }) => Number(/\d+/.exec(query)![0]);
const gold = ({ candidates, relevant }) =>
  candidates.filter(({ id }) => relevant.includes(id)).map(({ text }) => text);
const idsOf = ({ candidates }) => candidates.map(({ id }) => id);
const parquetOf = (rows: object[]) =>
  new Uint8Array(parquetWriteBuffer({
    columnData: Object.keys(rows[0]).map((name) => ({ name, data: rows.map((row) => row[name]) })),
  }));

const BEIR = {
  "corpus.jsonl": jsonLines(range(N).map((n) => ({ _id: `d${n}`, title: "", text: tell(n) }))),
  "queries.jsonl": jsonLines(range(N).map((n) => ({ _id: `q${n}`, text: ask(n) }))),
  "qrels/train.tsv": table([
    ["query-id", "corpus-id", "score"],
    ...range(22).map((n) => [`q${n}`, `d${n}`, 1]),
  ], "\t"),
  "qrels/test.tsv": table([
    ["query-id", "corpus-id", "score"],
    ...range(N).slice(20).map((n) => [`q${n}`, `d${n}`, 1]),
  ], "\t"),
};

function folder(files, contents: Record<string, string>, name = "set") {
  for (const [file, content] of Object.entries(contents)) files.write(content, `${name}/${file}`);
  return files.path(name);
}

Deno.test("every form that lists negatives gives the same shuffled pools, whose ids tell nothing", async () => {
  using files = scratch();
  const { splits, all } = await queries(files.write(table([HEADER, ...PAIRS])));
  assert.equal(all.length, N);
  for (const example of all) {
    const n = numberOf(example);
    assert.deepEqual([idsOf(example), gold(example)], [["P1", "P2", "P3", "P4"], [tell(n)]]);
    assert.deepEqual(example.candidates.map(({ text }) => text).sort(), [tell(n), ...others(n)].sort());
  }
  assert.equal(new Set(all.map(({ relevant }) => relevant[0])).size, 4);

  const records = PAIRS.map(([query, passage, label]) => ({ query, passage, label: label === 1 }));
  const lists = range(N).map((n) => ({ query: ask(n), pos: [tell(n)], neg: others(n) }));
  const triplets = range(N).flatMap((n) => others(n).map((negative) => [ask(n), tell(n), negative]));
  const context = (text: string) => ({ title: "", text });
  const words = PAIRS.map(([query, passage, label]) => [query, passage, label ? "Yes" : "no"]);
  const forms = {
    spreadsheet: Buffer.from(
      "\ufeff" + table([["Export"], ["Question", "Text", "Relevant?"], ...words], ";"),
      "utf16le",
    ),
    records: gzipSync(JSON.stringify(records)),
    parquet: parquetOf(records),
    lists: jsonLines(lists),
    parquetLists: parquetOf(lists),
    triplets: table([["anchor", "positive", "negative"], ...triplets]),
    dpr: JSON.stringify(lists.map(({ query, pos, neg }) => ({
      question: query,
      positive_ctxs: pos.map(context),
      negative_ctxs: neg.slice(2).map(context),
      hard_negative_ctxs: neg.slice(0, 2).map(context),
    }))),
  };
  for (const [name, content] of Object.entries(forms)) {
    assert.deepEqual((await queries(files.write(content))).splits, splits, name);
  }
  const renamed = files.write(jsonLines(lists.map(({ query, ...rest }) => ({ prompt: query, ...rest }))));
  assert.deepEqual((await queries(renamed, { query: "prompt" })).splits, splits);
  assert.notDeepEqual((await queries(files.write(forms.lists), { seed: 1 })).splits, splits);
});

Deno.test("a table's grades are kept, and whatever is left out is counted", async () => {
  using files = scratch();
  const odd = [[ask(0), tell(1), 3], [ask(1), "x", ""], [ask(1), "x", "maybe"], ["", "x", 1], [
    "Lost?",
    "x",
    -1,
  ]];
  const path = files.write(table([HEADER, ...PAIRS, ...odd]));
  const { all, skipped } = await queries(path, { poolSize: 3 });
  const graded = all.find(({ query }) => query === ask(0))!;
  assert.deepEqual(
    Object.fromEntries(graded.candidates.map(({ id, text }) => [text, graded.relevant[id]])),
    { [tell(0)]: 1, [tell(1)]: 3, [tell(2)]: undefined },
  );
  assert.deepEqual(skipped, {
    "the lower of two labels of one passage for one query": 1,
    "rows without a label": 1,
    "rows with a label that cannot be read": 1,
    "rows without a query (see --query)": 1,
    "queries without a relevant passage": 1,
    "negatives for which a pool has no room (see --pool-size)": N,
  });
  const stars = files.write(
    table([HEADER, ...PAIRS.map(([query, text, label]) => [query, text, label ? 5 : 2])]),
  );
  assert.ok(
    (await queries(stars, { minGrade: 3 })).all.every(({ relevant }) => `${Object.values(relevant)}` === "5"),
  );
});

const relabelled = (label: (isRelevant: boolean, row: number) => unknown) =>
  table([HEADER, ...PAIRS.map(([query, text, grade], row) => [query, text, label(grade === 1, row)])]);

Deno.test("scores, percentages and stars stop the import until it is told where relevance begins", async () => {
  using files = scratch();
  const scales: [string, number][] = [
    [relabelled((yes, row) => (yes ? 0.85 : 0.001) + row / 2000), 0.5],
    [relabelled((yes, row) => yes ? 0.9 : row % 2 / 10), 0.5],
    [relabelled((yes, row) => yes ? 80 + row % 20 : row % 9), 50],
    [relabelled((yes) => yes ? 5 : 1), 4],
  ];
  for (const [content, minGrade] of scales) {
    const path = files.write(content);
    await refused(queries(path), /would count as relevant.*--min-grade/);
    for (const example of (await queries(path, { minGrade })).all) {
      assert.deepEqual([example.candidates.length, Object.keys(example.relevant).length], [4, 1]);
    }
  }
  const qrels = (grade: (n: number) => number) =>
    folder(files, { ...BEIR, "qrels/test.tsv": range(N).map((n) => `q${n} 0 d${n} ${grade(n)}\n`).join("") });
  await refused(queries(qrels((n) => n / 100)), /test\.tsv line 2: the label 0\.01 looks like a score/);
  assert.equal((await queries(qrels((n) => 1 + n % 2))).all.length, N);
  assert.equal((await queries(files.write(relabelled((yes, row) => yes ? 1 : row % 2 / 2)))).all.length, N);
});

Deno.test("--grades gives words their grades", async () => {
  using files = scratch();
  const words = files.write(relabelled((_, row) => ["Exact", "partly so. ", "None", "Irrelevant"][row % 4]));
  await refused(queries(words), /"Exact".*--grades/);
  const run = (grades: string) =>
    fgrpo(["prepare", "queries", words, "--grades", grades, "--out", files.path("out")]);
  assert.match((await run("Exact,None")).stderr, /--grades takes a list such as Exact=2/);
  assert.match((await run("exact=2, Partly so=1, None=0")).stdout, /skipped +nothing/);
  for (const { candidates, relevant } of (await loadDataset({ dir: files.path("out") })).train) {
    assert.deepEqual([candidates.length, [...relevant.values()].sort()], [4, [1, 2]]);
  }
});

Deno.test("a record's list of labelled passages is read as its rows, under any name", async () => {
  using files = scratch();
  const { splits } = await queries(files.write(table([HEADER, ...PAIRS])));
  const records = (make: (texts: string[], labels: number[]) => object) =>
    range(N).map((n) => ({ query: ask(n), ...make([tell(n), ...others(n)], [1, 0, 0, 0]) }));
  const under = (list: string, text: string, label: string) =>
    records((texts, labels) => ({ [list]: texts.map((one, at) => ({ [text]: one, [label]: labels[at] })) }));
  const forms: [string | Uint8Array, object?][] = [
    [jsonLines(under("hits", "content", "label"))],
    [jsonLines(under("documents", "text", "relevance"))],
    [jsonLines(under("found", "snippet", "good")), { passage: "found.snippet", label: "found.good" }],
    [jsonLines(records((docs, labels) => ({ docs, labels })))],
    [jsonLines(records((passage_text, is_selected) => ({ passages: { passage_text, is_selected } })))],
  ];
  for (const [at, [content, options]] of forms.entries()) {
    assert.deepEqual((await queries(files.write(content), options)).splits, splits, `form ${at}`);
  }
  const unlabelled = records((texts) => ({ found: texts.map((text) => ({ text })) }));
  await refused(
    queries(files.write(jsonLines(unlabelled))),
    /line 1: there are several passages, and no labels/,
  );
});

Deno.test("a pool that relevant passages would fill keeps the best grades and some negatives", async () => {
  using files = scratch();
  const gradeAt = (at: number) => at < 20 ? 1 : at < 24 ? 2 : 0;
  const rows = range(12).flatMap((n) => range(35).map((at) => [ask(n), `Item ${n} ${at}`, gradeAt(at)]));
  const { all, skipped } = await queries(files.write(table([HEADER, ...rows])));
  assert.equal(all.length, 12);
  for (const { candidates, relevant } of all) {
    assert.equal(candidates.map(({ id }) => relevant[id] ?? 0).sort().join(""), "00000111111111112222");
    assert.equal(Object.keys(relevant).length, 15);
  }
  assert.deepEqual(Object.values(skipped), [12 * 9, 12 * 6]);
});

Deno.test("a short list takes nothing from the count of negatives that were left out", async () => {
  using files = scratch();
  const lists = range(12).map((n) => ({
    query: ask(n),
    pos: [tell(n)],
    neg: range(n < 2 ? 25 : 3).map(String),
  }));
  assert.deepEqual(Object.values((await queries(files.write(jsonLines(lists)))).skipped), [12]);
});

Deno.test("a query is left out of its own pool, but a passage that only has its id is not", async () => {
  using files = scratch();
  const texts = (prefix: string, text: (n: number) => string) =>
    jsonLines(range(N).map((n) => ({ _id: `${prefix}${n}`, text: text(n) })));
  const run = range(N).map((n) =>
    `q${n} Q0 q${n} 1 3 x\nq${n} Q0 d${n} 2 2 x\nq${n} Q0 d${(n + 1) % N} 3 1 x\n`
  );
  const cases: [object, number][] = [
    [{ "corpus.jsonl": BEIR["corpus.jsonl"] + texts("q", ask) }, N],
    [{ "corpus.jsonl": BEIR["corpus.jsonl"] + texts("copy", (n) => ask(n).toUpperCase()) }, N],
    [{
      "corpus.jsonl": BEIR["corpus.jsonl"] + texts("q", (n) => `${ask(n)} Do tell.`),
      "run.txt": run.join(""),
    }, N],
    [{ "corpus.jsonl": BEIR["corpus.jsonl"] + texts("q", (n) => `Other ${n}.`), "run.txt": run.join("") }, 0],
  ];
  for (const [at, [changed, count]] of cases.entries()) {
    const { all, skipped } = await queries(folder(files, { ...BEIR, ...changed }, `set${at}`), {
      poolSize: 2,
    });
    assert.equal(skipped["passages that are their pool's own query"] ?? 0, count);
    for (const example of all) {
      assert.equal(example.candidates.length, 2);
      assert.ok(
        example.candidates.every(({ text }) => !text.toLowerCase().includes(example.query.toLowerCase())),
      );
    }
  }
});

Deno.test("a ranked source keeps its order, and a relevant passage below the cut stays a miss", async () => {
  using files = scratch();
  const listOf = (n: number) => n === 0 ? [...others(n), tell(n)] : [tell(n + 1), tell(n), tell(n + 2)];
  const rows = range(N).flatMap((n) =>
    listOf(n).map((text, at) => [ask(n), text, +(text === tell(n)), at + 1]).reverse()
  );
  const retrieved = range(N).map((n) => ({
    question: ask(n),
    ctxs: listOf(n).map((text) => ({ text, has_answer: text === tell(n) })),
  }));
  for (const content of [table([[...HEADER, "rank"], ...rows]), JSON.stringify(retrieved)]) {
    for (const example of (await queries(files.write(content), { poolSize: 3 })).all) {
      const n = numberOf(example);
      assert.deepEqual(example.candidates.map(({ text }) => text), listOf(n).slice(0, 3));
      assert.deepEqual(example.relevant, [n === 0 ? "P4" : "P2"]);
    }
  }
});

Deno.test("without negatives BM25 makes the pools, from all the source's passages", async () => {
  using files = scratch();
  const qas = (n: number) => [{ id: `s${n}`, question: ask(n), answers: n ? [{ text: "x" }] : [] }];
  const articles = range(N).map((n) => ({ title: "A_b", paragraphs: [{ context: tell(n), qas: qas(n) }] }));
  const rows = range(N).map((n) => ({
    question: ask(n),
    context: tell(n),
    answers: { text: n ? ["x"] : [] },
  }));
  const pairs = table([["question", "answer"], ...range(N).map((n) => [ask(n), tell(n)])]);
  for (const content of [JSON.stringify({ version: "2", data: articles }), jsonLines(rows), pairs]) {
    const { all, skipped } = await queries(files.write(content), { poolSize: 50 });
    assert.deepEqual([all.length, skipped], [N, {}]);
    for (const example of all) {
      const isUnanswerable = content !== pairs && numberOf(example) === 0;
      assert.deepEqual([example.candidates.length, example.relevant], [N, isUnanswerable ? [] : ["P1"]]);
      assert.equal(example.candidates[0].text, tell(numberOf(example)));
      if (isUnanswerable) assert.equal(example.answers, undefined);
    }
  }
});

Deno.test("BEIR's test split stays whole, and validation is cut from training", async () => {
  using files = scratch();
  const { splits, all, skipped } = await queries(folder(files, BEIR), { poolSize: 5 });
  assert.deepEqual(splits.test.map(numberOf).sort(), range(N).slice(20));
  assert.deepEqual([splits.train.length, splits.validation.length], [18, 2]);
  assert.deepEqual(skipped, { "queries that an earlier file of qrels judges too": 2 });
  for (const example of all) {
    const n = numberOf(example);
    assert.deepEqual([example.id, idsOf(example)[0], example.relevant], [`q${n}`, `d${n}`, [`d${n}`]]);
  }
  const zip = files.write(zipSync({ set: mapValues(BEIR, (text) => strToU8(text)) }));
  assert.deepEqual((await queries(zip, { poolSize: 5 })).splits, splits);
});

Deno.test("a TREC run's top passages are the pools, by score, and gain nothing from the qrels", async () => {
  using files = scratch();
  const run = range(N - 1).flatMap((n) =>
    range(8).map((at) => `q${n} Q0 d${(n + 7 - at) % N} 0 ${at} tag\n`)
  );
  const dir = folder(files, {
    "bm25.txt": run.join("") + "q0 Q0 d0 0 1 tag\n",
    "qrels.txt": range(N).map((n) =>
      `q${n}  0 d${n} 2\nq${n} 0 d${(n + 5) % N} 1\nq${n} 0 d${(n + 1) % N} 0\n`
    ).join(""),
    "topics.tsv": range(N).map((n) => `q${n}\t${ask(n)}\n`).join(""),
  });
  await refused(queries(dir), /no file is named like corpus. Add --corpus FILE/);
  const corpus = files.write(range(N).map((n) => `d${n}\t${tell(n)}\n`).join(""));
  for (const source of [dir, `${dir}/bm25.txt`]) {
    const { all, skipped } = await queries(source, { corpus, poolSize: 3 });
    assert.deepEqual([all.length, skipped["queries that the run lacks"]], [N - 1, 1]);
    for (const example of all) {
      const near = (step: number) => `d${(numberOf(example) + step) % N}`;
      assert.deepEqual([idsOf(example), example.relevant], [[0, 1, 2].map(near), {
        [near(0)]: 2,
        [near(5)]: 1,
      }]);
    }
  }
  const wide = (third: string) => files.write(range(N).map((n) => `d${n}\t${tell(n)}\t${third}\n`).join(""));
  assert.equal((await queries(dir, { corpus: wide(""), run: "none" })).all.length, N);
  await refused(queries(dir, { corpus: wide("More.") }), /3 columns and no header.*--passage NUMBER/);
  await refused(
    queries(dir, { corpus: files.write("x1\tOne.\nx2\tTwo.\n") }),
    /corpus lacks 30 of 30 passages in the run/,
  );
});

Deno.test("queries that share a relevant passage stay in one split, unless nearly all do", async () => {
  using files = scratch();
  const sharing = (passages: number) =>
    files.write(
      jsonLines(range(60).map((n) => ({ query: ask(n), pos: [tell(n % passages)], neg: ["No."] }))),
    );
  const shared = ({ splits }) => {
    const trained = splits.train.flatMap(gold);
    return splits.test.filter((example) => trained.includes(gold(example)[0])).length;
  };
  assert.equal(shared(await queries(sharing(20))), 0);
  for (const result of [await queries(sharing(20), { groupBy: "query" }), await queries(sharing(2))]) {
    assert.ok(shared(result) > 0);
    assert.match(result.notes.join(), new RegExp(`passage with training: ${shared(result)} of 11`));
  }
  await refused(queries(sharing(2), { groupBy: "passage" }), /too few separate queries/);

  const musique = files.write(jsonLines(
    range(60).map((id) => ({
      id,
      question: ask(id),
      paragraphs: [0, 1].map((at) => ({
        title: "T",
        paragraph_text: tell(id % 20 + at),
        is_supporting: at === 0,
      })),
    })),
  ));
  assert.equal(shared(await prepared("musique", musique)), 0);
  assert.ok(shared(await prepared("musique", musique, { groupBy: "query" })) > 0);
});

Deno.test("HotpotQA is credited for its own questions only", async () => {
  using files = scratch();
  const questions = (extra: object) =>
    files.write(JSON.stringify(
      range(N).map((n) => ({
        _id: n,
        question: ask(n),
        context: [["A", [tell(n)]], ["B", ["No."]]],
        supporting_facts: [["A", 0]],
        ...extra,
      })),
    ));
  for (
    const [kind, extra, credited] of [["hotpotqa", {}, true], ["hotpotqa", { evidences: [] }, false], [
      "queries",
      {},
      false,
    ]] as const
  ) {
    const { dir, notes } = await prepare(kind, questions(extra), files.path());
    const texts = [notes.join(), Deno.readTextFileSync(`${dir}/manifest.json`)];
    assert.deepEqual(texts.map((text) => /Yang|CC BY/.test(text)), [credited, credited]);
  }
});

Deno.test("a source that would be misread is refused with the mend", async () => {
  using files = scratch();
  const wrong: [string, RegExp][] = [
    [table([["query", "passage", "good"], ...PAIRS]), /no column like "label" among "good".*--label none/],
    [table([["query", "snippet", "label"], ...PAIRS]), /no column like "passage".*--passage NAME/],
    [
      table([HEADER, ...PAIRS.map(([query, text]) => [query, text, "A"])]),
      /line 2: the row has a label that cannot/,
    ],
    [table([["query", "pos"], ...range(N).map((n) => [ask(n), "['a', 'b']"])]), /a list in one cell/],
    [table([HEADER, ...PAIRS.slice(0, 8)]), /too few separate queries/],
    [jsonLines([{ query: "Q", pos: [{ title: "T", text: null }] }]), /empty passages: 1/],
    [table([HEADER]), /there are no rows/],
    [jsonLines([{ query: "Q", pos: [["a"]] }]), /line 1: "pos" must hold text/],
    [jsonLines([{ query: "Q", pos: ["a".repeat(1e6 + 1)] }]), /line 1: a text is over the limit/],
    [jsonLines([{ id: 1, query: "Q", candidates: ["a"], relevant: ["a"] }]), /an example already/],
  ];
  for (const [content, message] of wrong) await refused(queries(files.write(content)), message);
  for (const kind of ["hotpotqa", "interactions"]) {
    for (const source of [files.write(table([HEADER, ...PAIRS])), folder(files, BEIR)]) {
      await refused(prepared(kind, source), /which `prepare queries` reads/);
    }
  }
});

Deno.test("the example table becomes a folder that training loads, and the command says what to run next", async () => {
  using files = scratch();
  const source = new URL("../../examples/queries.csv", import.meta.url).pathname;
  const { stdout } = await fgrpo(["prepare", "queries", source, "--out", "my data"], { cwd: files.dir });
  assert.match(stdout, /as a table of labelled pairs/);
  assert.match(stdout, /fgrpo cluster evidence --set 'data.dir=my data' --set model.download=true\n$/);
  const { train, validation, test, notes } = await loadDataset({ dir: files.path("my data") });
  assert.deepEqual([train.length + validation.length + test.length, notes], [120, []]);
});
