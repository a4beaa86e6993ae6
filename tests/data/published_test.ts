import assert from "node:assert/strict";
import { strToU8, zipSync } from "fflate";
import { parquetWriteBuffer } from "hyparquet-writer";
import { Buffer } from "node:buffer";
import { mapValues, range } from "../../base/lists.ts";
import { Random } from "../../base/random.ts";
import type { Candidate } from "../../ranking/example.ts";
import { jsonLines, refused, scratch } from "../support/scratch.ts";
import { inventEvents, movielensFiles, prepared, table, titleOf } from "./fixtures.ts";

const EVENTS = inventEvents();
const lengths = (splits: object) => Object.values(splits).map(({ length }) => length);

Deno.test("MovieLens gives the same examples as 100K, 1M, 10M and latest, from a folder, a file or a zip", async () => {
  using files = scratch();
  const { movies, ratings, latest } = movielensFiles(EVENTS);
  const bare = (rows: unknown[][], separator: string) =>
    Buffer.from(rows.map((row) => row.join(separator) + "\n").join(""), "latin1");
  for (const [name, text] of Object.entries(latest)) files.write(text, `latest/${name}`);
  files.write(bare(ratings, "\t"), "100k/ml-100k/u.data");
  files.write(
    bare(movies.map(([id, title]) => [id, title, "01-Jan-1995", "", 0, 1]), "|"),
    "100k/ml-100k/u.item",
  );
  files.write(bare(ratings, "::"), "1m/ratings.dat");
  files.write(bare([["Films | all"], ...movies], "::"), "1m/movies.dat");
  files.write("", "1m/users.dat");
  files.write(bare(ratings, "::"), "10m/ratings.dat");
  files.write(bare(movies, "::").toString("latin1"), "10m/movies.dat");
  const zip = zipSync({
    "ml": mapValues(latest, (text) => strToU8(text)),
    "__MACOSX/ratings.csv": strToU8("x"),
  }, { level: 0 });
  files.write(zip, "ml.zip");

  const { splits, all } = await prepared("movielens", files.path("latest"));
  const names = new Set(range(81).map(titleOf));
  assert.ok(
    all.every(({ history, candidates }) =>
      history.length >= 3 && candidates.every((name) => names.has(name))
    ),
  );
  for (const source of ["100k", "1m", "1m/ratings.dat", "10m", "ml.zip"]) {
    assert.deepEqual((await prepared("movielens", files.path(source))).splits, splits, source);
  }
  await refused(prepared("movielens", files.write(zip.subarray(0, 500))), /zip archive cannot be read/);
  await refused(prepared("movielens", files.write(zip.with(500, zip[500] ^ 1))), /wrong checksum/);
  await refused(
    prepared("movielens", files.write(latest["ratings.csv"], "alone/ratings.csv")),
    /titles .* is missing.*--items/,
  );
});

Deno.test("a film keeps its year only where that tells it from a remake", async () => {
  using files = scratch();
  files.write(
    "1::Heat (1972)\n2::Heat (1995)\n3::1984 (1956)\n4::Up (2009)\n5::Go (1999)\n6::It (2017)\n",
    "movies.dat",
  );
  files.write(range(6).map((at) => `1::${at + 1}::5::${at}\n`).join(""), "ratings.dat");
  const { splits } = await prepared("movielens", files.dir);
  assert.deepEqual(splits.test[0].history, ["Heat (1972)", "Heat (1995)", "1984", "Up", "Go"]);
});

Deno.test("HetRec's tags become one interaction an artist, and ties do not follow the artists' ids", async () => {
  using files = scratch();
  const events = inventEvents({ users: 30, each: 20 }).sort((a, b) => +a.user - +b.user || a.item - b.item);
  const tags = events.flatMap((e) => [7, 8].map((tag) => [e.user, e.item, tag, 1, 1 + +e.user % 4, 2009]));
  files.write("userID\tartistID\ttagID\tday\tmonth\tyear\n" + table(tags, "\t"), "user_taggedartists.dat");
  files.write(
    "id\tname\turl\n" + range(79).map((at) => `${at + 2}\t"DJ" ${at + 2}\t-\n`).join(""),
    "artists.dat",
  );
  const { all, skipped } = await prepared("lastfm", files.dir);
  const nameless = events.filter(({ item }) => item === 1).length;
  assert.deepEqual(skipped, {
    "repeats of an item by the same user": 600 - nameless,
    "rows whose item has no title": 2 * nameless,
  });
  const idOf = (name: string) => Number(/^"DJ" (\d+)$/.exec(name)![1]);
  const rising = all.filter(({ history, relevant }) => idOf(relevant[0]) > idOf(history.at(-1)!));
  assert.ok(Math.abs(rising.length / all.length - 0.5) < 0.1);
});

function windowsOf(listener: number) {
  const played = range(14).map((at) => `Band ${listener}-${at}`);
  return range(11).map((at) => ({
    historyList: played.slice(Math.max(0, at - 7), at + 3).join("::"),
    itemList: [played[at + 3], ...range(19).map((other) => `Other ${(at + other) % 40}`)],
    trueSelection: played[at + 3],
  }));
}

Deno.test("S-DPO's windows keep their pools, and a listener's stay in one split even in a shuffled file", async () => {
  using files = scratch();
  const records = new Random(1).shuffled(range(30).flatMap(windowsOf));
  const { splits, all } = await prepared("lastfm", files.write(JSON.stringify(records)));
  assert.deepEqual(lengths(splits), [275, 11, 44]);
  const listeners = Object.values(splits).flatMap((
    examples,
  ) => [...new Set(examples.map((e) => e.relevant[0].split("-")[0]))]);
  assert.equal(listeners.length, 30);
  for (const { history, candidates, relevant } of all) {
    const record = records.find(({ trueSelection }) => trueSelection === relevant[0])!;
    assert.deepEqual([history.join("::"), candidates.toSorted()], [
      record.historyList,
      record.itemList.toSorted(),
    ]);
  }
  assert.ok(all.filter(({ candidates, relevant }) => candidates[0] === relevant[0]).length < 40);
});

Deno.test("S-DPO's three files stay its three splits", async () => {
  using files = scratch();
  ["train", "val", "test"].forEach((name, at) =>
    files.write(JSON.stringify(windowsOf(at)), `lastfm-${name}.json`)
  );
  const { splits } = await prepared("lastfm", files.dir);
  const listeners = Object.values(splits).map((
    examples,
  ) => [...new Set(examples.map((e) => e.relevant[0][5]))]);
  assert.deepEqual(listeners, [["0"], ["1"], ["2"]]);

  for (const [name, examples] of Object.entries(splits)) {
    files.write(jsonLines(examples), `ours/${name}.jsonl`);
  }
  const again = await prepared("lastfm", files.path("ours"), { poolSize: 5 });
  assert.deepEqual(
    again.splits.test.map((e) => [e.relevant[0][5], e.candidates.length]),
    Array(11).fill(["2", 5]),
  );
});

function hotpot(id: number) {
  const context = range(id % 5 ? 10 : 4).map((
    at,
  ): [string, string[]] => [`q${id} t${at}`, ["One two.", " Three four."]]);
  const facts: [string, number][] = [[`q${id} t1`, 0], [`q${id} t1`, 1], [`q${id} t3`, 0]];
  return { _id: `q${id}`, question: `Question ${id}?`, supporting_facts: facts, context };
}

Deno.test("HotpotQA's pools are filled from their own split, in each of its forms", async () => {
  using files = scratch();
  const questions = range(61).map(hotpot);
  const { splits } = await prepared<Candidate>("hotpotqa", files.write(JSON.stringify(questions)));
  assert.deepEqual(lengths(splits), [46, 5, 10]);
  for (const examples of Object.values(splits)) {
    for (const { id, candidates, relevant } of examples) {
      assert.deepEqual(candidates.map(({ id }) => id), range(20).map((at) => `P${at + 1}`));
      assert.equal(new Set(candidates.map(({ title }) => title)).size, 20);
      assert.ok(candidates.every(({ title }) => examples.some((other) => title.startsWith(`${other.id} `))));
      const gold = candidates.filter((one) => relevant.includes(one.id)).map(({ title, text }) =>
        `${title}: ${text}`
      );
      assert.deepEqual(gold.sort(), [`${id} t1: One two. Three four.`, `${id} t3: One two. Three four.`]);
    }
  }
  const hub = questions.map(({ _id, question, supporting_facts: facts, context }) => ({
    id: _id,
    question,
    supporting_facts: { title: facts.map(([title]) => title), sent_id: facts.map(([, at]) => at) },
    context: { title: context.map(([title]) => title), sentences: context.map(([, sentences]) => sentences) },
  }));
  const columnData = Object.keys(hub[0]).map((name) => ({
    name,
    data: hub.map((row) => Reflect.get(row, name)),
  }));
  for (const content of [jsonLines(hub), new Uint8Array(parquetWriteBuffer({ columnData }))]) {
    assert.deepEqual((await prepared("hotpotqa", files.write(content))).splits, splits);
  }
});

Deno.test("a release's training file is for training, and its dev file for validation and test", async () => {
  using files = scratch();
  files.write(JSON.stringify(range(100).map(hotpot)), "hotpot_train_v1.1.json");
  files.write(JSON.stringify(range(40).map((at) => hotpot(99 + at))), "hotpot_dev_distractor_v1.json");
  files.write(JSON.stringify([hotpot(500)]), "hotpot_dev_fullwiki_v1.json");
  const options = { sizes: [30, 4, 8] as [number, number, number], poolSize: 3, passageWords: 3 };
  const { splits, all, skipped } = await prepared<Candidate>("hotpotqa", files.dir, options);
  assert.deepEqual([lengths(splits), skipped], [[30, 4, 8], { "repeated questions": 1 }]);
  const numbers = mapValues(splits, (examples) => examples.map(({ id }) => Number(id.slice(1))));
  assert.ok(numbers.train.every((number) => number < 99) && numbers.train.some((number) => number > 60));
  assert.ok([...numbers.validation, ...numbers.test].every((number) => number >= 99 && number < 139));
  for (const { candidates, relevant } of all) {
    assert.deepEqual([candidates.map(({ text }) => text), relevant.length], [
      Array(3).fill("One two. Three"),
      2,
    ]);
  }
});

Deno.test("MuSiQue's passages stay apart under one title, and an unanswerable question stays beside its twin", async () => {
  using files = scratch();
  const question = (id: number, answerable: boolean) => ({
    id: `2hop__${id}`,
    question: "Which?",
    answer: "That",
    answerable,
    paragraphs: range(20).map((idx) => ({
      idx,
      title: "Same",
      paragraph_text: `${answerable} ${idx}`,
      is_supporting: idx < 2,
    })),
  });
  const path = files.write(jsonLines(range(6).flatMap((id) => [question(id, false), question(id, true)])));
  const { splits, all, skipped } = await prepared<Candidate>("musique", path, { poolSize: 39 });
  assert.deepEqual([all.length, skipped], [12, {}]);
  for (const examples of Object.values(splits)) {
    for (const { id, candidates, relevant } of examples.filter(({ relevant }) => relevant.length > 0)) {
      const gold = candidates.filter(({ id }) => relevant.includes(id)).map(({ text }) => text).sort();
      assert.deepEqual([candidates.length, gold], [20, ["true 0", "true 1"]]);
      const twin = examples.find((other) => other.id === `${id}-unanswerable`)!;
      assert.deepEqual([twin.relevant, twin.answers], [[], undefined]);
      assert.ok(twin.candidates.every(({ text }) => !gold.includes(text)));
    }
  }
  await refused(prepared("hotpotqa", path), /line 1: "context" must hold a list.*Is this a file of HotpotQA/);
  const answerable = files.write(jsonLines(range(6).map((id) => question(id, true))));
  await refused(
    prepared("musique", answerable, { poolSize: 2 }),
    /too few.*relevant candidates fill the pool: 6/,
  );
});
