import assert from "node:assert/strict";
import { range } from "../../base/lists.ts";
import { loadDataset } from "../../data/dataset.ts";
import { evaluateFile } from "../../experiments/evaluate.ts";
import { loadRanker } from "../../mod.ts";
import { Ranker } from "../../proto/ranker_pb.ts";
import { connectGrpc, GrpcStatus } from "../../runtime/grpc/client.ts";
import { rankFile } from "../../serving/rank_file.ts";
import { startServer } from "../../serving/server.ts";
import { aisleOf, IDS } from "../policy/recommender/shop.ts";
import { fgrpo } from "../support/cli.ts";
import { Background } from "../support/launcher.ts";
import { jsonLines, refused, scratch } from "../support/scratch.ts";
import { ITEMS, saveShop } from "./shop.ts";
import { get, post, SERVING } from "./support.ts";

const folder = scratch();
addEventListener("unload", () => folder[Symbol.dispose]());
const MODEL = folder.path("shop");
await saveShop(MODEL);

const CPU = { backend: "cpu", threads: 1 };
const history = [IDS[1], IDS[2]];
const where = { in_stock: true, aisle: ["oak", "gin"] };
/** Seven of the forty, while a pool holds eight. */
const MATCHING = new Set([21, 24, 27, 30, 33, 36, 39].map((at) => IDS[at]));

Deno.test("a served recommender", async (t) => {
  await using server = await startServer(MODEL, SERVING);
  await using library = await loadRanker(MODEL, CPU);
  using client = connectGrpc(Ranker, { address: server.grpc });
  const overHttp = (request) => post(`${server.http}/v1/rank`, { history, ...request });
  const ways = {
    http: async (request, top_k) => (await overHttp({ ...request, top_k })).body,
    grpc: ({ candidates, exclude, ...others }, topK) =>
      client.rank({
        history,
        exclude,
        topK,
        catalogue: !candidates,
        candidates: candidates?.map((id) => ({ id })),
        fieldsJson: JSON.stringify(others),
      }),
    library: (request, topK) => library.rank({ history, ...request }, { topK }),
  };

  for (const [way, ask] of Object.entries(ways)) {
    await t.step(`filters before it cuts the top K, and keeps a request's limits (${way})`, async () => {
      const top = async (request, k = 7) => new Set((await ask(request, k)).ranking);
      assert.deepEqual(await top({ where }), MATCHING);
      assert.deepEqual(await top({ where, candidates: IDS }), MATCHING);
      assert.deepEqual(await top({ where: { price: "2", aisle: "ink" } }), new Set([IDS[11], IDS[16]]));
      assert.deepEqual(await top({ candidates: IDS.slice(4, 6), exclude: [IDS[4]] }), new Set([IDS[5]]));
      for (const pool of [{}, { candidates: IDS }]) {
        const { slate, ranking, scores, filled } = await ask({ ...pool, where: { aisle: "hats" } }, 3);
        assert.deepEqual([slate, ranking, scores, filled], [[], [], [], false]);
      }
      for (const pool of [{}, { candidates: IDS }]) {
        const varied = await top({ ...pool, limits: { each: { aisle: 1 } } }, 4);
        assert.deepEqual([...varied].map(aisleOf).sort(), ["gin", "ink", "oak", "tea"]);
      }
    });
  }

  await t.step(
    "refuses a filter or a key that would do nothing, but takes a field that it reads",
    async () => {
      const cases = [
        [{ where: { instock: true } }, /"instock", but no item has that field. Did you mean "in_stock"/],
        [{ where: { price: { max: 3 } } }, /"where" has an object as a value of "price"/],
        [{ where: "in_stock" }, /"where" is "in_stock"/],
        [{ aisle: "tea" }, /nothing reads "aisle"/],
        [{ seasons: "summer" }, /Did you mean "season"/],
      ];
      for (const [request, message] of cases) {
        const { status, body } = await overHttp(request);
        assert.equal(status, 400);
        assert.match(body.message, message);
        await assert.rejects(ways.grpc(request), { code: GrpcStatus.INVALID_ARGUMENT, message });
        await refused(ways.library(request), message);
      }
      assert.equal((await overHttp({ season: "summer" })).status, 200);
    },
  );

  await t.step("does not answer an empty pool from the catalogue", async () => {
    assert.match((await overHttp({ candidates: [] })).body.message, /"candidates" is empty/);
    await assert.rejects(client.rank({ history }), {
      code: GrpcStatus.INVALID_ARGUMENT,
      message: /is empty/,
    });
  });
});

Deno.test("with the log, serve answers for a user in the log's own ids, and reads it again at a reload", async () => {
  const sku = (item) => `sku-${IDS.indexOf(item)}`;
  const writeLog = (histories) => {
    const rows = Object.entries(histories).flatMap(([user, items]) =>
      items.map((item, at) => `${user},${sku(item)},${item},2024-01-0${at + 1}`)
    );
    return folder.write(["user_id,item_id,title,date", ...rows].join("\n"), "log.csv");
  };
  const everyone = Object.fromEntries(range(8).map((at) => [`u${at}`, IDS.slice(5 * at, 5 * at + 5)]));
  const path = writeLog({ ...everyone, ann: history });
  await using server = await startServer(MODEL, { ...SERVING, log: { path } });
  using client = connectGrpc(Ranker, { address: server.grpc });
  const ask = async (request) => (await post(`${server.http}/v1/rank`, { top_k: 5, ...request })).body;
  const skusFor = async (request) => (await ask(request)).ranking.map(sku);

  const { id, ranking, unknownUser } = await ask({ user: "ann" });
  assert.deepEqual([id, ranking, unknownUser], ["ann", await skusFor({ history }), undefined]);
  assert.deepEqual((await client.rank({ user: "ann", catalogue: true, topK: 5 })).ranking, ranking);
  assert.deepEqual(
    (await ask({ user: "ann", history: ["sku-30"], exclude: [ranking[0]], where })).ranking,
    await skusFor({ history: [...history, IDS[30]], exclude: [IDS[ranking[0].slice(4)]], where }),
  );
  const pool = ["sku-7", IDS[8], "new"];
  assert.deepEqual(new Set((await ask({ user: "ann", candidates: pool })).ranking), new Set(pool));
  const stranger = await ask({ user: "bob" });
  assert.deepEqual([stranger.ranking, stranger.unknownUser], [await skusFor({ history: [] }), true]);

  writeLog({ ...everyone, ann: history, bob: history });
  assert.deepEqual((await server.reload()).log, { path, users: 10 });
  assert.deepEqual((await ask({ user: "bob" })).ranking, ranking);
});

Deno.test("rank, evaluate and training keep an example's filter", async () => {
  const lines = [{ where }, { where, candidates: IDS }, { where: { aisle: "hats" } }]
    .map((line, id) => ({ id, history, relevant: [IDS[21]], ...line }));
  const data = folder.write(jsonLines(lines));
  const ranked = await Array.fromAsync(rankFile(MODEL, data, { ...CPU, top: 9 }));
  assert.deepEqual(ranked.map(({ ranking }) => new Set(ranking)), [MATCHING, MATCHING, new Set()]);
  assert.equal((await evaluateFile(data, { model: MODEL, ...CPU }, { top: 7 }))["recall@7"], 2 / 3);

  for (const split of ["train", "validation", "test"]) {
    folder.write(jsonLines([lines[1]]), `data/${split}.jsonl`);
  }
  folder.write(jsonLines(ITEMS.map(({ id, fields }) => ({ id, ...fields }))), "data/items.jsonl");
  const { train } = await loadDataset({ dir: folder.path("data") });
  assert.deepEqual(new Set(train[0].candidates.map(({ id }) => id)), MATCHING);

  const misspelt = folder.write(jsonLines([{ id: 1, history, note: "mine", excludes: [] }]));
  await refused(Array.fromAsync(rankFile(MODEL, misspelt, CPU)), /"excludes". Did you mean "exclude"/);
});

Deno.test("the commands print no character that cuts a line or steers a terminal", async () => {
  const candidates = ["a\u0085b", "c\u2028d", "e\u009bf"];
  const data = folder.write(jsonLines([{ id: 1, history, candidates }]));
  const rank = (...args) => fgrpo(["rank", "--model", MODEL, "--data", ...args]);
  const { stdout } = await rank(data, "--top", "3");
  assert.match(stdout, /^[ -~]+\n$/);
  assert.deepEqual(JSON.parse(stdout).ranking.sort(), candidates);
  assert.match((await rank("no\x1b[2Jfile")).stderr, /no\\u001b\[2Jfile/);
  assert.match((await rank(data, "--top", "1000000000")).stderr, /from 1 to 999,999,999/);
});

Deno.test("at SIGHUP, serve takes the model that its path now holds, and fails no request", async () => {
  const [link, second] = [folder.path("current"), folder.path("second")];
  await saveShop(second, 2);
  const pointTo = (dir) => {
    Deno.symlinkSync(dir, `${link}.new`);
    Deno.renameSync(`${link}.new`, link);
  };
  pointTo(MODEL);
  const flags = ["--port", "0", "--threads", "1", "--precision", "bfloat16"];
  await using command = new Background(["serve", "--model", link, ...flags], { FGRPO_KERNELS: "none" });
  const [, http] = await command.until(() => /HTTP +(\S+)\ngRPC/.exec(command.stdout));
  const status = async () => (await get(`${http}/v1/status`)).body;
  const ask = () => post(`${http}/v1/rank`, { history, top_k: 5 });
  const [before, { model: first }] = [(await ask()).body, await status()];
  assert.equal(first.path, Deno.realPathSync(MODEL));
  assert.match(command.stderr, /bfloat16 needs/);

  pointTo(folder.path("data"));
  command.kill("SIGHUP");
  await command.until(() => command.stderr.includes("the old one stays"));
  assert.match((await status()).reloadError, /holds no model|does not exist/);
  assert.deepEqual((await ask()).body, before);

  pointTo(second);
  command.kill("SIGHUP");
  await Promise.all(
    range(3).map(async () => {
      while (!command.stderr.includes("Now serving")) assert.equal((await ask()).status, 200);
    }),
  );
  const { model, reloadError } = await status();
  assert.deepEqual([model.path, reloadError], [Deno.realPathSync(second), undefined]);
  assert.notEqual(model.fingerprint, first.fingerprint);
  assert.notDeepEqual((await ask()).body.scores, before.scores);
  command.kill("SIGTERM");
  await command.ends(0);
});
