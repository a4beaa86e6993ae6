/** Small calls from one process to one actor in another, on fgrpo and on Ray, in turns. */
import { range } from "../base/lists.ts";
import { Cluster } from "../runtime/mod.ts";
import { type Python, pythonWith } from "../scripts/python.ts";
import { Counter } from "./actors/counter.ts";
import { median, type Report, summarize, timeRuns } from "./measure.ts";

const SIZES = { calls: 5000, rounds: 3, singles: 500 };
const TURNS = 5;

interface Timings {
  /** For each round of `calls` calls, all sent before any is awaited. */
  pipelinedMs: number[];
  /** For each call that was awaited before the next. */
  singleMs: number[];
}

export async function run(): Promise<Report> {
  const python = await pythonWith(new URL("../scripts/requirements/ray.txt", import.meta.url));
  const turns: [ours: Timings, ray: Timings][] = [];
  for (const _ of range(TURNS)) turns.push([await timeOurs(), await timeRay(python)]);
  const [fgrpo, ray] = [0, 1].map((side) => ({
    callsPerSecond: summarize(
      turns.flatMap((turn) => turn[side].pipelinedMs).map((ms) => 1000 * SIZES.calls / ms),
    ),
    latencyMs: summarize(turns.map((turn) => median(turn[side].singleMs))),
  }));
  return {
    speedup: fgrpo.callsPerSecond.median / ray.callsPerSecond.median,
    latencySpeedup: summarize(turns.map(([ours, theirs]) => median(theirs.singleMs) / median(ours.singleMs))),
    fgrpo,
    ray,
  };
}

async function timeOurs(): Promise<Timings> {
  await using cluster = await Cluster.start();
  const counter = await cluster.spawn(Counter);
  const pipeline = (): Promise<number[]> => Promise.all(range(SIZES.calls).map(() => counter.add(1)));
  return {
    pipelinedMs: await timeRuns(pipeline, { runs: SIZES.rounds, warmups: 1 }),
    singleMs: await timeRuns(() => counter.add(1), { runs: SIZES.singles, warmups: 0 }),
  };
}

async function timeRay(python: Python): Promise<Timings> {
  const script = new URL("./actors/ray_calls.py", import.meta.url);
  const output = await python.run([script], { input: JSON.stringify(SIZES) });
  return JSON.parse(output.trim().split("\n").at(-1)!);
}
