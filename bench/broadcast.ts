/** The time from the start of a broadcast until every actor holds the verified bytes. */
import { randomFillSync } from "node:crypto";
import { range } from "../base/lists.ts";
import { Cluster } from "../runtime/mod.ts";
import { Listener } from "./actors/listener.ts";
import { median, type Report, summarize, timeRuns } from "./measure.ts";

const MEGABYTES = [1, 10, 100, 1000];
const ACTORS = [1, 2, 4];

export async function run(): Promise<Report> {
  const rows: Report[] = [];
  for (const megabytes of MEGABYTES) {
    const bytes = randomFillSync(new Uint8Array(megabytes * 1e6));
    for (const actors of ACTORS) rows.push({ megabytes, actors, ...await measure(bytes, actors) });
  }
  return { rows };
}

async function measure(bytes: Uint8Array, actors: number): Promise<Report> {
  await using cluster = await Cluster.start();
  const listeners = await Promise.all(range(actors).map(() => cluster.spawn(Listener)));
  let [version, missed] = [0, 0];
  const send = async (): Promise<void> => {
    await cluster.broadcast("weights", ++version, bytes);
    const arrivals = await Promise.all(listeners.map((listener) => listener.take(version)));
    missed += arrivals.filter((arrived) => !arrived).length;
  };
  // Several gigabytes at each of four actors would not fit a small machine before they are collected.
  const plan = bytes.length >= 1e9
    ? { runs: 1, warmups: 0 }
    : { runs: bytes.length >= 1e8 ? 3 : 15, warmups: 1 };
  const times = await timeRuns(send, plan);
  return { ms: summarize(times), megabytesPerSecond: bytes.length / 1e3 / median(times), missed };
}
