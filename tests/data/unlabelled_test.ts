import assert from "node:assert/strict";
import { parquetWriteBuffer } from "hyparquet-writer";
import { range } from "../../base/lists.ts";
import { readExamples } from "../../data/examples.ts";
import { prepare } from "../../data/prepare.ts";
import type { Candidate } from "../../ranking/example.ts";
import { jsonLines, refused, scratch } from "../support/scratch.ts";
import { prepared, table } from "./fixtures.ts";

const N = 30;
const ask = (n: number) => `Where is thing${n} made?`;
const tell = (n: number) => `Thing${n % N} comes from Zürich, town ${n % N}.`;
const answers = (n: number) => [`town ${n}`, `O'Neil's "${n}"`];
const CORPUS = jsonLines(range(N).map((n) => ({ id: `d${n}`, contents: tell(n) })));

const queries = (source: string, options = {}) => prepared<Candidate>("queries", source, options);
const numberOf = ({ query }) => Number(/\d+/.exec(query)![0]);

Deno.test("questions with answers get BM25 pools from a corpus, in whichever form the answers come", async () => {
  using files = scratch();
  const options = { corpus: files.write(CORPUS, "kb.jsonl"), poolSize: 4 };
  const records = (key: string, valueOf: (n: number) => unknown = answers) =>
    range(N).map((n) => ({ question: ask(n), [key]: valueOf(n) }));
  const { splits, all, notes } = await queries(files.write(jsonLines(records("answers"))), options);
  assert.equal(all.length, N);
  for (const example of all) {
    const n = numberOf(example);
    assert.deepEqual(Object.keys(example), ["id", "query", "candidates", "answers"]);
    assert.deepEqual([example.answers, example.candidates[0].id], [answers(n), `d${n}`]);
  }
  assert.ok(notes.includes("there are no labels; pools in which a passage holds the answer: 30 of 30"));

  const csv = (cell: (n: number) => string) =>
    table([["Question", "Answers"], ...range(N).map((n) => [ask(n), cell(n)])]);
  const forms = {
    flashRag: jsonLines(records("golden_answers")),
    list: JSON.stringify(records("answer")),
    squadColumns: jsonLines(records("answers", (n) => ({ text: answers(n), answer_start: [0, 0] }))),
    squadObjects: jsonLines(records("answers", (n) => answers(n).map((text) => ({ text })))),
    jsonInCsv: csv((n) => JSON.stringify(answers(n))),
    pandas: csv((n) => `['t\\u006fwn ${n}', 'O\\'Neil\\'s "${n}"']`),
    rowEach: table([
      ["question", "answer"],
      ...range(N).flatMap((n) => answers(n).map((one) => [ask(n), one])),
    ]),
    parquet: new Uint8Array(parquetWriteBuffer({
      columnData: [{ name: "question", data: range(N).map(ask) }, {
        name: "answers",
        data: range(N).map(answers),
      }],
    })),
  };
  for (const [name, content] of Object.entries(forms)) {
    assert.deepEqual((await queries(files.write(content), options)).splits, splits, name);
  }
  const renamed = files.write(jsonLines(records("reference")));
  await refused(
    queries(renamed, options),
    /name the column of the questions' answers with --answer, or add --unlabelled/,
  );
  assert.deepEqual((await queries(renamed, { ...options, answer: "reference" })).splits, splits);
  const bare = await queries(renamed, { ...options, unlabelled: true });
  assert.deepEqual(Object.keys(bare.all[0]), ["id", "query", "candidates"]);
});

Deno.test("a folder of questions keeps its splits, a run gives the pools, and questions without an answer are counted", async () => {
  using files = scratch();
  const record = (n: number) => ({ id: n, question: ask(n), answer: n === 0 ? "" : n });
  files.write(jsonLines(range(20).map(record)), "qa/train.jsonl");
  files.write(jsonLines(range(N).slice(20).map(record)), "qa/test.jsonl");
  const run = range(N).flatMap((n) => [`${n} Q0 d${(n + 1) % N} 1 2 x\n`, `${n} Q0 d${n} 2 1 x\n`]).join("");
  const options = { corpus: files.write(CORPUS, "qa/kb.jsonl"), run: files.write(run) };
  const { splits, all, skipped } = await queries(files.path("qa"), options);
  assert.deepEqual(splits.test.map(numberOf).sort(), range(N).slice(20));
  assert.deepEqual(skipped, { "questions without an answer": 1 });
  for (const { id, candidates, answers } of all) {
    assert.deepEqual([candidates.map(({ id }) => id), answers], [[`d${(Number(id) + 1) % N}`, `d${id}`], [
      id,
    ]]);
  }
});

Deno.test("pools without labels are kept in their order, and labels that are all 0 are not taken for none", async () => {
  using files = scratch();
  const pool = (n: number) => [1, 0, 2].map((step) => tell(n + step));
  const records = (key: string, passage: (text: string) => unknown) =>
    files.write(
      jsonLines(
        range(N).map((n) => ({ question: ask(n), answer: `town ${n}`, [key]: pool(n).map(passage) })),
      ),
    );
  const { splits, all } = await queries(records("contexts", (text) => text));
  for (const example of all) {
    assert.deepEqual(example.candidates.map(({ text }) => text), pool(numberOf(example)));
    assert.equal(example.relevant, undefined);
  }
  assert.deepEqual((await queries(records("ctxs", (text) => ({ text, score: 1 })))).splits, splits);
  const rows = range(N).flatMap((n) => pool(n).map((text, rank) => [ask(n), text, rank, `town ${n}`]));
  const pairs = files.write(table([["query", "passage", "rank", "answer"], ...rows]));
  await refused(queries(pairs), /--unlabelled if a query's rows are its pool/);
  assert.deepEqual((await queries(pairs, { unlabelled: true })).splits, splits);

  await refused(
    queries(records("ctxs", (text) => ({ text, has_answer: false }))),
    /without a relevant passage: 30/,
  );
  const single = files.write(table([["query", "passage"], ...range(N).map((n) => [ask(n), tell(n)])]));
  await refused(queries(single, { unlabelled: true }), /each pool has one passage/);
});

Deno.test("labelled questions keep their answers, with MuSiQue's aliases", async () => {
  using files = scratch();
  const paragraph = (n: number, step: number) => ({
    title: `T${n + step}`,
    paragraph_text: tell(n + step),
    is_supporting: !step,
  });
  const sources = {
    hotpotqa: range(N).map((n) => ({
      _id: n,
      question: ask(n),
      answer: answers(n),
      context: [[`T${n}`, [tell(n)]]],
      supporting_facts: [[`T${n}`, 0]],
    })),
    musique: range(N).map((n) => ({
      id: n,
      question: ask(n),
      answer: answers(n)[0],
      answer_aliases: answers(n).slice(1),
      paragraphs: [0, 1].map((step) => paragraph(n, step)),
    })),
    queries: range(N).map((n) => ({ question: ask(n), context: tell(n), answers: { text: answers(n) } })),
  };
  for (const [kind, records] of Object.entries(sources)) {
    const { all } = await prepared(kind, files.write(jsonLines(records)));
    for (const example of all) {
      assert.deepEqual([example.answers, example.relevant.length], [answers(numberOf(example)), 1], kind);
    }
  }
});

Deno.test("examples may lack labels only where the caller allows it", async () => {
  using files = scratch();
  const source = files.write(jsonLines(range(N).map((n) => ({ question: ask(n), answer: `town ${n}` }))));
  const { dir, labelled } = await prepare("queries", source, files.path("out"), {
    corpus: files.write(CORPUS),
  });
  assert.equal(labelled, false);
  await refused(
    readExamples(`${dir}/test.jsonl`),
    /line 1: "relevant" is missing.* reward\.reader_url or reward\.module/,
  );

  const example = (id: string, relevant: unknown) => ({ id, query: "q", candidates: ["a", "b"], relevant });
  const read = (...labels: unknown[]) =>
    readExamples(files.write(jsonLines(labels.map((one, at) => example(`${at}`, one)))), {
      labelled: "optional",
    });
  assert.deepEqual((await read(undefined, null, [], ["a"])).map(({ relevant }) => relevant.size), [
    0,
    0,
    0,
    1,
  ]);
  await refused(read(undefined, ["c"]), /line 2: .*No example of the file has a relevant candidate/);
});
