import assert from "node:assert/strict";
import { range } from "../../base/lists.ts";
import { exampleToJson } from "../../data/examples.ts";
import { evaluateFile } from "../../experiments/evaluate.ts";
import { loadPolicy } from "../../policy/model_folder.ts";
import { Ranker } from "../../proto/ranker_pb.ts";
import { passageText } from "../../ranking/example.ts";
import { connectGrpc } from "../../runtime/grpc/client.ts";
import { startServer } from "../../serving/server.ts";
import { assertNear, backend } from "../policy/items.ts";
import { fgrpo } from "../support/cli.ts";
import { savePointer, twoHopExamples } from "../support/pointer.ts";
import { until } from "../support/runtime.ts";
import { jsonLines, scratch } from "../support/scratch.ts";
import { countsAt, get, post, SERVING } from "./support.ts";

const EXAMPLES = twoHopExamples(8, "test");
const LONG = { id: "long", query: "Where?", candidates: [{ id: "P1", text: "far ".repeat(3000) }] };

Deno.test("a trained pointer policy", async (t) => {
  using folder = scratch();
  const model = folder.path("model");
  await savePointer(backend, model);
  await using server = await startServer(model, SERVING);
  const rerank = async (request) => (await post(`${server.http}/v1/rerank`, request)).body;

  await t.step("selects the relevant documents, and scores the others by its own probability", async () => {
    using policy = await loadPolicy(model, backend);
    const logOdds = await policy.preferences(await policy.greedy(EXAMPLES));
    for (const [at, { query, candidates, relevant }] of EXAMPLES.entries()) {
      const { results, shortened } = await rerank({ query, documents: candidates });
      const isRelevant = ({ index }) => relevant.has(candidates[index].id);
      const expected = [true, true, false, false, false, false];
      assert.deepEqual(results.map(isRelevant), expected);
      assert.deepEqual(results.map(({ selected }) => selected), expected);
      assert.deepEqual(results.map(({ relevance_score }) => relevance_score > 0.5), expected);
      assert.deepEqual(results.toSorted((a, b) => b.relevance_score - a.relevance_score), results);
      const others = results.slice(2);
      assertNear(
        others.map(({ relevance_score: score }) => Math.log(score / (1 - score))),
        others.map(({ index }) => logOdds[at][index]),
        1e-3,
      );
      assert.equal(shortened, undefined);
    }
  });

  await t.step("ranks over both protocols, knows no unknown items, and says what it cut", async () => {
    using client = connectGrpc(Ranker, { address: server.grpc });
    const url = `${server.http}/v1/rank`;
    const { query, candidates, relevant } = EXAMPLES[0];
    const { body: plain } = await post(url, { query, candidates });
    assert.deepEqual(new Set(plain.slate), new Set(relevant.keys()));
    assert.deepEqual([plain.unknownItems, plain.written, plain.scores], [0, undefined, undefined]);

    const { body: full } = await post(url, { query, candidates, top_k: 4 });
    assert.deepEqual(full.ranking.slice(0, full.written), plain.ranking);
    assert.deepEqual([full.ranking.length, full.scores.length], [4, 4]);
    const { $typeName: _, ...overGrpc } = await client.rank({ query, candidates, topK: 4 });
    assert.deepEqual(overGrpc, {
      shortened: false,
      cutOff: false,
      unreadKey: "",
      unknownUser: false,
      ...full,
    });

    assert.equal((await post(url, LONG)).body.shortened, true);
    assert.equal((await post(url, { history: ["a"], candidates: ["b"] })).status, 400);
    assert.equal((await get(`${server.http}/v1/status`)).body.model.kind, "pointer");
  });

  await t.step("keeps a rerank request's limits and filter, on the documents' own fields", async () => {
    const { query, candidates } = EXAMPLES[0];
    const documents = candidates.map((one, at) => ({ ...one, site: `site ${at % 3}`, cost: 10 }));
    const sitesFor = async (changes) =>
      (await rerank({ query, documents, ...changes })).results.map(({ index }) => index % 3).sort();
    assert.deepEqual(await sitesFor({ limits: { each: { site: 1 } } }), [0, 1, 2]);
    assert.equal((await sitesFor({ limits: { total: { cost: 15 } } })).length, 1);
    assert.deepEqual(await sitesFor({ where: { site: "site 1" } }), [1, 1]);
    assert.deepEqual(await sitesFor({ where: { site: "none" } }), []);
  });

  await t.step("puts a relevant text first for rank_fields and for Text Embeddings Inference", async () => {
    const { query, candidates, relevant } = EXAMPLES[1];
    const documents = candidates.map(({ title, text }) => ({ text: "Help article", title, body: text }));
    const { results } = await rerank({ query, documents, rank_fields: ["title", "body"] });
    assert.deepEqual(
      new Set(results.slice(0, 2).map(({ index }) => candidates[index].id)),
      new Set(relevant.keys()),
    );

    const texts = candidates.map(passageText);
    const expected = (await rerank({ query, documents: texts })).results;
    assert.deepEqual(
      (await post(`${server.http}/rerank`, { query, texts })).body,
      expected.map(({ index, relevance_score: score }) => ({ index, score })),
    );
  });

  await t.step("orders 1,000 documents, and answers health checks meanwhile", async () => {
    const documents = twoHopExamples(167).flatMap(({ candidates }) => candidates.map(passageText)).slice(
      0,
      1000,
    );
    const { batches } = await countsAt(server.http);
    const reply = rerank({ query: EXAMPLES[0].query, documents });
    await until(async () => (await countsAt(server.http)).batches > batches);
    assert.equal((await get(`${server.http}/health`)).status, 200);
    assert.equal((await countsAt(server.http)).pending, 1);
    const { results } = await reply;
    assert.deepEqual(results.map(({ index }) => index).sort((a, b) => a - b), range(1000));
    assert.deepEqual(results.toSorted((a, b) => b.relevance_score - a.relevance_score), results);
  });

  await t.step("completes the answers of rank and evaluate", async () => {
    const data = folder.write(jsonLines(EXAMPLES.map(exampleToJson)));
    const subject = { model, backend: "cpu", threads: 1 };
    const written = await evaluateFile(data, subject);
    const completed = await evaluateFile(data, subject, { top: 4 });
    assert.deepEqual([written.slate_f1, completed.slate_f1], [1, 1]);
    assert.deepEqual([completed["recall@4"], completed["ndcg@4"], completed["precision@4"]], [1, 1, 0.5]);

    const unlabelled = folder.write(jsonLines([...EXAMPLES.map(exampleToJson), LONG]), "more.jsonl");
    const { stdout, stderr } = await fgrpo(["rank", "--model", model, "--data", unlabelled, "--top", "4"]);
    const lines = stdout.trim().split("\n").map((line) => JSON.parse(line));
    assert.deepEqual(
      lines.map(({ ranking, scores, shortened }) => [ranking.length, scores.length, shortened]),
      [...EXAMPLES.map(() => [4, 4, undefined]), [1, 1, true]],
    );
    assert.match(stderr, /In 1 of 9 examples, the history or a passage was shortened/);
  });
});
