/** `fgrpo serve` answering histories without a pool, from a catalogue of 100,000 items and of a million. */
import { mkdir } from "node:fs/promises";
import { join } from "node:path";
import { range } from "../base/lists.ts";
import { Random } from "../base/random.ts";
import { stopwatch } from "../base/stopwatch.ts";
import { openBackend } from "../compute/open.ts";
import { bareCandidate } from "../data/candidates.ts";
import { parseConfig } from "../policy/config.ts";
import { describePolicy, openPolicy } from "../policy/kinds.ts";
import { generatedSource } from "../policy/nn/sources.ts";
import { DEFAULT_BLEND } from "../policy/pointer/recommender/blend.ts";
import { ItemCatalogue, TITLE_WIDTH, type Titles } from "../policy/pointer/recommender/catalogue.ts";
import { countItems } from "../policy/pointer/recommender/counts.ts";
import { RECOMMENDER, RecommenderFolder } from "../policy/pointer/recommender/files.ts";
import { initialScorer } from "../policy/pointer/recommender/weights.ts";
import { median, type Report, summarize, temporaryFolder, timeRuns, watchMemory } from "./measure.ts";
import { serve } from "./server.ts";

const HISTORY = 10;
const ROWS_AN_ITEM = 3;
const EMBEDDER_WIDTH = 384;

export async function run(): Promise<Report> {
  const [small, large] = [await measure(100_000, 100), await measure(1_000_000, 20)];
  return { items100k: small, items1M: large, tenfoldSlowdown: large.medianMs / small.medianMs };
}

async function measure(size: number, runs: number): Promise<Report & { medianMs: number }> {
  using model = temporaryFolder();
  const random = new Random("catalogue", size);
  // Both items and words are the more common the lower their number.
  const skewed = (bound: number): number => Math.floor(bound * random.next() ** 3);
  const ids = range(size).map((row) => `${range(5).map(() => `w${skewed(20_000)}`).join(" ")} ${row}`);
  const history = (): string[] => range(HISTORY).map(() => ids[skewed(size)]);
  await saveModel(model.path, ids, range(size * ROWS_AN_ITEM / HISTORY).map(history), random);

  const lap = stopwatch();
  await using server = await serve(model.path);
  const startSeconds = lap();
  using memory = watchMemory(server.pid);
  const times = await timeRuns(async () => {
    const body = JSON.stringify({ history: history(), top_k: 10 });
    const answer = await (await fetch(`${server.http}/v1/rank`, { method: "POST", body })).json();
    if (answer.slate?.length !== 10) throw new Error(`Expected a full slate: ${JSON.stringify(answer)}`);
  }, { runs, warmups: 5 });
  return { medianMs: median(times), ms: summarize(times), startSeconds, residentMB: memory.peakBytes / 1e6 };
}

/** An untrained model with title vectors, which takes the same work as a trained one as long as it fills its slate. */
async function saveModel(dir: string, ids: string[], sequences: string[][], random: Random): Promise<void> {
  const config = parseConfig({ model: { policy: "pointer" } });
  await using backend = await openBackend({ backend: "cpu" });
  using policy = await openPolicy(
    await describePolicy(config, { train: [], validation: [], test: [] }),
    backend,
  );
  const { trainable } = policy;
  const neverStopping = async (name: string): Promise<Float32Array> =>
    name === "decode.stop.bias" ? Float32Array.of(-30) : await trainable.read(name);
  await policy.loadWeights(generatedSource(trainable.shapes, neverStopping), "The untrained weights");
  await policy.save(dir);

  const folder = new RecommenderFolder(join(dir, RECOMMENDER));
  await mkdir(folder.dir);
  const catalogue = new ItemCatalogue(ids.map(bareCandidate), randomTitles(ids.length, random));
  await folder.writeItems(catalogue.items, catalogue.titles);
  await folder.writeCounts(
    await countItems(catalogue, sequences.map((items, user) => ({ user: `${user}`, items }))),
  );
  await folder.writeBlends({ given: DEFAULT_BLEND, retrieved: DEFAULT_BLEND });
  const scorer = initialScorer(config.model, catalogue, config.seed);
  await folder.writeScorer("all", scorer);
}

function randomTitles(size: number, random: Random): Titles {
  const vectors = new Float32Array(size * TITLE_WIDTH);
  for (let i = 0; i < vectors.length; i++) vectors[i] = (random.next() - 0.5) * Math.sqrt(12 / TITLE_WIDTH);
  const projection = {
    mean: new Float32Array(EMBEDDER_WIDTH),
    axes: new Float32Array(TITLE_WIDTH * EMBEDDER_WIDTH),
  };
  return { projection, vectors };
}
