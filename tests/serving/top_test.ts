import assert from "node:assert/strict";
import * as fc from "fast-check";
import { mean } from "../../base/lists.ts";
import { exampleToJson } from "../../data/examples.ts";
import { evaluateFile } from "../../experiments/evaluate.ts";
import { metricsToText } from "../../experiments/tables.ts";
import { loadRanker } from "../../mod.ts";
import { openPolicy } from "../../policy/kinds.ts";
import { Ranker } from "../../proto/ranker_pb.ts";
import { byScore } from "../../ranking/order.ts";
import { connectGrpc, GrpcStatus } from "../../runtime/grpc/client.ts";
import { nonIncreasingProbabilities } from "../../serving/answer.ts";
import { LocalRanker } from "../../serving/ranker.ts";
import { startServer } from "../../serving/server.ts";
import { assertNear, backend, examples, itemPolicy } from "../policy/items.ts";
import { fgrpo } from "../support/cli.ts";
import { QUESTION, specFor, tinyModel } from "../support/models.ts";
import { jsonLines, refused, scratch } from "../support/scratch.ts";
import { asMessage, MODEL, post, RANKINGS, REQUESTS, SERVING } from "./support.ts";

/** Each whole pool: the ranking, then the others as the policy itself prefers them. */
const ORDERS = await (async () => {
  using policy = await itemPolicy();
  return (await policy.preferences(await policy.greedy(examples))).map((preferences, index) => [
    ...new Set([...RANKINGS[index], ...byScore(examples[index], preferences)]),
  ]);
})();

const topOf = (index, k) => [ORDERS[index].slice(0, k), Math.min(k, RANKINGS[index].length)];

Deno.test("top_k cuts or completes each answer of a batch over both protocols, and says what was written", async () => {
  await using server = await startServer(MODEL, SERVING);
  using client = connectGrpc(Ranker, { address: server.grpc });
  const url = `${server.http}/v1/rank`;
  const kOf = (index) => [1, 5, 2000, undefined][index % 4];
  const expected = RANKINGS.map((ranking, i) => kOf(i) ? topOf(i, kOf(i)) : [ranking, undefined]);
  for (
    const ask of [
      async (request, k) => (await post(url, { ...request, top_k: k })).body,
      async (request, k) => (await post(url, { ...request, topK: k })).body,
      (request, k) => client.rank({ ...asMessage(request), topK: k }),
    ]
  ) {
    const answers = await Promise.all(REQUESTS.map((request, index) => ask(request, kOf(index))));
    assert.deepEqual(answers.map(({ ranking, written }) => [ranking, written]), expected);
    assert.ok(answers.every(({ repaired, slate }) => !repaired && slate.length <= 4));
  }

  const { body } = await post(url, { ...REQUESTS[0], top_k: null });
  assert.deepEqual(Object.keys(body), "id slate ranking repaired filled unknownItems completion".split(" "));
  for (const top_k of [0, -1, 2.5, "3", true, [3]]) {
    const { status, body } = await post(url, { ...REQUESTS[0], top_k });
    assert.equal(status, 400);
    assert.match(body.message, /"top_k" must be a whole number from 1/);
  }
  for (const topK of [0, -1]) {
    const refusal = { code: GrpcStatus.INVALID_ARGUMENT, message: /"top_k" must be/ };
    await assert.rejects(client.rank({ ...asMessage(REQUESTS[0]), topK }), refusal);
  }
});

Deno.test("the library takes topK", async () => {
  await using ranker = await loadRanker(MODEL, { threads: 1 });
  const { ranking, written } = await ranker.rank(REQUESTS[0], { topK: 5 });
  assert.deepEqual([ranking, written], topOf(0, 5));
  await refused(ranker.rank(REQUESTS[0], { topK: 0 }), /"topK" must be a whole number from 1, but is 0/);
});

Deno.test("a model that names nothing is completed in its own order, not the pool's", async () => {
  using folder = scratch();
  const spec = await specFor(tinyModel("qwen3"), { rollout: { max_tokens: 4 } });
  using policy = await openPolicy(spec, backend);
  await policy.save(folder.path("model"));
  const order = byScore(QUESTION, (await policy.preferences(await policy.greedy([QUESTION])))[0]);
  assert.notDeepEqual(order.slice(0, 3), ["P1", "P2", "P3"]);

  await using ranker = await LocalRanker.load(folder.path("model"), { backend: "cpu", threads: 1 });
  const [plain, full] = await ranker.rank([{ example: QUESTION }, { example: QUESTION, topK: 12 }]);
  assert.deepEqual(plain.ranking.slice(0, 3), ["P1", "P2", "P3"]);
  assert.deepEqual([full.ranking, full.written, full.filled], [order, 0, true]);
  assert.deepEqual(full.slate, order.slice(0, plain.slate.length));
});

Deno.test("rank --top prints the rankings that evaluate --top measures", async () => {
  using folder = scratch();
  const data = folder.write(jsonLines(examples.map(exampleToJson)));
  const { stdout } = await fgrpo(["rank", "--model", MODEL, "--data", data, "--top", "6"]);
  const lines = stdout.trim().split("\n").map((line) => JSON.parse(line));
  assert.deepEqual(
    lines.map(({ ranking, written }) => [ranking, written]),
    examples.map((_, i) => topOf(i, 6)),
  );

  const places = examples.map(({ relevant }, index) => ORDERS[index].findIndex((id) => relevant.has(id)));
  const within = (k, gain) => mean(places.map((place) => place < k ? gain(place) : 0));
  const model = { model: MODEL, backend: "cpu", threads: 1 };
  const predictions = folder.write(stdout, "predictions.jsonl");
  for (const [subject, top] of [[model, 6], [model, 2], [{ predictions }, 4]]) {
    const metrics = await evaluateFile(data, subject, { top, warn: assert.fail });
    assertNear([metrics[`recall@${top}`], metrics[`ndcg@${top}`], metrics["recall@5"]], [
      within(top, () => 1),
      within(top, (place) => 1 / Math.log2(place + 2)),
      within(Math.min(5, top), () => 1),
    ]);
  }

  const warnings = [];
  const metrics = await evaluateFile(data, { predictions }, { top: 10, warn: (text) => warnings.push(text) });
  assert.match(warnings.join(), /^12 rankings are shorter than --top 10/);
  assert.match(metricsToText(metrics), /@1 +@3 +@5 +@10\n/);

  const { code, stderr } = await fgrpo([
    "evaluate",
    "--predictions",
    predictions,
    "--data",
    data,
    "--top",
    "0",
  ]);
  assert.equal(code, 2);
  assert.match(stderr, /--top.*whole number from 1/);
});

Deno.test("a score is raised to the best below it, and never lowered", () => {
  const odds = [1 / 3, 9, 1, 1 / 9, 1 / 4];
  assertNear(nonIncreasingProbabilities(odds.map(Math.log)), [0.9, 0.9, 0.5, 0.2, 0.2]);
  fc.assert(
    fc.property(fc.array(fc.float({ noNaN: true })), (logOdds) => {
      const probabilities = nonIncreasingProbabilities(logOdds);
      assert.deepEqual(probabilities, probabilities.toSorted((a, b) => b - a));
      assert.ok(
        probabilities.every((chance, at) => chance <= 1 && chance >= 1 / (1 + Math.exp(-logOdds[at]))),
      );
    }),
    { seed: 1 },
  );
});
