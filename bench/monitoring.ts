/** What monitoring costs the coordinator, measured by replaying a real run's last step many times. */
import { join } from "node:path";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { loadConfig } from "../coordinator/config.ts";
import { train } from "../coordinator/train.ts";
import type { RunStart, StepRecord } from "../monitoring/events.ts";
import { Monitor } from "../monitoring/monitor.ts";
import { median, type Report, temporaryFolder, timeRuns } from "./measure.ts";

const LENGTHS = [12_800, 102_400];
const SHORT_RUN = [
  "model.policy=item",
  "pretrain.steps=5",
  "warm_start.steps=5",
  "train.steps=20",
  "data.max_validation=16",
  "data.max_test=16",
];

export async function run(): Promise<Report> {
  using folder = temporaryFolder();
  const { start, records } = await realRun(join(folder.path, "run"));
  const trainingStepMs = 1000 * median(records.map(({ step_seconds }) => step_seconds));
  const last = records[records.length - 1];
  await using monitor = await Monitor.open(start.config, { token: crypto.randomUUID() });
  await monitor.start({ ...start, dir: folder.path });

  const lengths: Report[] = [];
  let step = 0;
  for (const steps of LENGTHS) {
    const [began, first] = [performance.now(), step];
    while (step < steps) {
      monitor.step({ ...last, step: ++step, slate_reward: Math.random(), rank_reward: Math.random() });
      if (step % 50 === 0) monitor.validation({ stage: "rl", step, metrics: last.validation ?? {} });
    }
    const stepMs = (performance.now() - began) / (steps - first);
    const load = (path: string) => (): Promise<string> =>
      fetch(Object.assign(new URL(monitor.url!), { pathname: path })).then((reply) => reply.text());
    lengths.push({
      steps,
      stepMicroseconds: 1000 * stepMs,
      percentOfTrainingStep: 100 * stepMs / trainingStepMs,
      pageMs: median(await timeRuns(load(""), { runs: 21, warmups: 5 })),
      scrapeMs: median(await timeRuns(load("metrics"), { runs: 21, warmups: 5 })),
      heapMB: liveHeapBytes() / 1e6,
    });
  }
  return { trainingStepMs, lengths };
}

/** The built-in demo, cut short. */
async function realRun(out: string): Promise<{ start: RunStart; records: StepRecord[] }> {
  const start = Promise.withResolvers<RunStart>();
  const records: StepRecord[] = [];
  const observers = [{ start: start.resolve, step: (record: StepRecord) => records.push(record) }];
  await train(await loadConfig(undefined, SHORT_RUN), { out, observers });
  return { start: await start.promise, records: records.filter(({ stage }) => stage === "rl") };
}

function liveHeapBytes(): number {
  setFlagsFromString("--expose-gc");
  runInNewContext("gc")();
  return Deno.memoryUsage().heapUsed;
}
