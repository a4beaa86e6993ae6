/** `/v1/rerank` with the pointer policy, against its encoder alone: the same passages, taking turns. */
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { range } from "../base/lists.ts";
import { Random } from "../base/random.ts";
import { stopwatch } from "../base/stopwatch.ts";
import type { Backend } from "../compute/backend.ts";
import { openBackend } from "../compute/open.ts";
import { parseExample } from "../data/examples.ts";
import { parseConfig } from "../policy/config.ts";
import { describePolicy, openPolicy } from "../policy/kinds.ts";
import { parseBertConfig } from "../policy/nn/encoder/config.ts";
import { TextEncoder } from "../policy/nn/encoder/encoder.ts";
import { openEncoderFolder } from "../policy/nn/encoder/folder.ts";
import { MAX_POOL_SIZE } from "../ranking/example.ts";
import { resolveHubModel } from "../storage/hub/resolve.ts";
import { median, type Report, summarize, temporaryFolder } from "./measure.ts";
import { serve, type Server } from "./server.ts";
import { inventText } from "./text.ts";

const ENCODER = "cross-encoder/ms-marco-MiniLM-L6-v2";
const PRECISION = "int8";
/** The first round compiles graphs for the lengths that come up, and is not counted. */
const ROUNDS = { warmUp: 1, timed: 3 };
const HEALTH_INTERVAL_MS = 50;

interface Request {
  readonly query: string;
  readonly documents: readonly string[];
}

export async function run(): Promise<Report> {
  using scratch = temporaryFolder();
  const source = { id: ENCODER, key: "model.encoder", revision: "main", download: true };
  const folder = await openEncoderFolder(await resolveHubModel(source, { check: parseBertConfig }));
  await using backend = await openBackend({ backend: "cpu" });
  const model = join(scratch.path, "model");
  await saveUntrained(folder.path, backend, model);
  await using server = await serve(model);
  using encoder = new TextEncoder(folder, backend, Infinity, PRECISION);
  const encode = ({ query, documents }: Request): Promise<unknown> =>
    encoder.encode(documents.map((document) => [query, document]));
  return {
    passages20: await compare(20, server, encode),
    passages100: await compare(100, server, encode),
    passages1000: await watchLargest(server),
  };
}

/** The encoder's work, which is nearly all, does not depend on the pointer's weights. */
async function saveUntrained(encoder: string, backend: Backend, dir: string): Promise<void> {
  const { query, documents } = inventRequest(100, "train");
  const train = [
    parseExample({ id: query, query, candidates: documents.map((text, id) => ({ id, text })) }, "train", {
      labelled: false,
    }),
  ];
  const spec = await describePolicy(parseConfig({ model: { encoder, encoder_precision: PRECISION } }), {
    train,
    validation: [],
    test: [],
  });
  using policy = await openPolicy(spec, backend);
  await policy.save(dir);
}

async function compare(
  passages: number,
  server: Server,
  encode: (request: Request) => Promise<unknown>,
): Promise<Report> {
  const [served, bare]: number[][] = [[], []];
  for (const round of range(ROUNDS.warmUp + ROUNDS.timed)) {
    const request = inventRequest(passages, round);
    served.push(await timeMs(() => rerank(server, request)));
    bare.push(await timeMs(() => encode(request)));
  }
  const [serveMs, encoderMs] = [served, bare].map((times) => times.slice(ROUNDS.warmUp));
  return {
    overEncoder: median(serveMs) / median(encoderMs),
    serveMs: summarize(serveMs),
    encoderMs: summarize(encoderMs),
    firstServeMs: served[0],
  };
}

/** One request of the largest pool, and the health checks that are made while it runs. */
async function watchLargest(server: Server): Promise<Report> {
  let running = true;
  const answered = timeMs(() => rerank(server, inventRequest(MAX_POOL_SIZE, 0))).finally(() =>
    running = false
  );
  const watch = async (): Promise<number[]> => {
    const times: number[] = [];
    while (running) {
      times.push(await timeMs(async () => await (await fetch(`${server.http}/health`)).text()));
      await sleep(HEALTH_INTERVAL_MS);
    }
    return times;
  };
  const [serveMs, healthMs] = await Promise.all([answered, watch()]);
  return { serveMs, healthMs: summarize(healthMs) };
}

async function rerank({ http }: Server, request: Request): Promise<void> {
  const answer = await (await fetch(`${http}/v1/rerank`, { method: "POST", body: JSON.stringify(request) }))
    .json();
  if (answer.results?.length !== request.documents.length) {
    throw new Error(`Expected ${request.documents.length} results: ${answer.message}`);
  }
}

/** Passages of 80 to 120 words. No two requests share one, so that no cache can help. */
function inventRequest(passages: number, seed: string | number): Request {
  const random = new Random("reranking", passages, seed);
  const documents = range(passages).map(() => inventText(80 + random.below(41), random));
  return { query: inventText(15, random), documents };
}

async function timeMs(work: () => Promise<unknown>): Promise<number> {
  const lap = stopwatch();
  await work();
  return 1000 * lap();
}
