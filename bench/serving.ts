/** `fgrpo serve` on loopback with the default item model: one client, 64 for a minute, and the 64 without batching. */
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { range } from "../base/lists.ts";
import { stopwatch } from "../base/stopwatch.ts";
import { generateSplits } from "../data/generated.ts";
import { train } from "../mod.ts";
import { Ranker } from "../proto/ranker_pb.ts";
import { connectGrpc } from "../runtime/grpc/client.ts";
import { median, type Report, temporaryFolder, timeRuns, watchMemory } from "./measure.ts";
import { serve, type Server } from "./server.ts";

const CLIENTS = 64;
const WINDOWS = 6;
const WINDOW_SECONDS = 10;

/** Enough of a warm start for answers of full length, which is what costs time. */
const SHORT_RUN = {
  model: { policy: "item" as const },
  data: { max_validation: 16, max_test: 16 },
  pretrain: { steps: 5 },
  warm_start: { steps: 30 },
  train: { steps: 1 },
};

const REQUESTS = generateSplits().test.map(({ id, history, candidates }) => ({
  id,
  history: [...history],
  candidates: candidates.map(({ id }) => ({ id })),
}));

type Call = (request: typeof REQUESTS[number]) => Promise<{ id: string; ranking: string[] }>;

export async function run(): Promise<Report> {
  using folder = temporaryFolder();
  const { dir } = await train(SHORT_RUN, { out: join(folder.path, "run") });
  await using server = await serve(dir);
  // Graphs are compiled at their first use, for each size of batch.
  await load(server, CLIENTS, 3);
  const alone = await load(server, 1, 3);
  const [crowd, windows] = await Promise.all([
    load(server, CLIENTS, WINDOWS * WINDOW_SECONDS),
    watch(server),
  ]);
  await using unbatched = await serve(dir, "--max-batch", "1");
  await load(unbatched, 1, 1);
  const crowdUnbatched = await load(unbatched, CLIENTS, 5);
  return {
    alone,
    crowd,
    crowdUnbatched,
    batchingSpeedup: crowd.perSecond / crowdUnbatched.perSecond,
    windows,
    malformedMs: await timeRefusal(server, '{"history": [', 400),
    oversizedMs: await timeRefusal(server, " ".repeat(5 << 20), 413),
  };
}

/** Clients that each ask again as soon as they are answered, over HTTP and gRPC by turns. */
async function load(
  server: Server,
  clients: number,
  seconds: number,
): Promise<Report & { perSecond: number }> {
  using stack = new DisposableStack();
  const overHttp: Call = async (request) =>
    (await fetch(`${server.http}/v1/rank`, { method: "POST", body: JSON.stringify(request) })).json();
  const calls = range(clients).map((client): Call =>
    client % 2 === 0 ? overHttp : stack.use(connectGrpc(Ranker, { address: server.grpc })).rank
  );
  const times: number[] = [];
  let [sent, errors] = [0, 0];
  const began = performance.now();
  await Promise.all(calls.map(async (call) => {
    while (performance.now() - began < 1000 * seconds) {
      const request = REQUESTS[sent++ % REQUESTS.length];
      const lap = stopwatch();
      const answer = await call(request).catch(() => undefined);
      if (answer?.id === request.id && answer.ranking.length > 0) times.push(1000 * lap());
      else errors++;
    }
  }));
  const perSecond = 1000 * times.length / (performance.now() - began);
  const p99Ms = times.toSorted((a, b) => a - b)[Math.floor(0.99 * times.length)];
  return { clients, answered: times.length, errors, perSecond, medianMs: median(times), p99Ms };
}

/** The server's memory, and how fast it answers a health check, window by window. */
async function watch({ pid, http }: Server): Promise<Report[]> {
  const windows: Report[] = [];
  for (const window of range(WINDOWS)) {
    using memory = watchMemory(pid);
    const checks = timeRuns(async () => await (await fetch(`${http}/health`)).text());
    await sleep(1000 * WINDOW_SECONDS);
    const healthMs = median(await checks);
    windows.push({ second: (window + 1) * WINDOW_SECONDS, peakMB: memory.peakBytes / 1e6, healthMs });
  }
  return windows;
}

async function timeRefusal({ http }: Server, body: string, status: number): Promise<number> {
  const refuse = async (): Promise<void> => {
    const response = await fetch(`${http}/v1/rank`, { method: "POST", body });
    const text = await response.text();
    if (response.status !== status) {
      throw new Error(`Expected ${status}, but got ${response.status}: ${text}`);
    }
  };
  return median(await timeRuns(refuse));
}
