import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { loadConfig } from "../coordinator/config.ts";
import { runPaths } from "../coordinator/storage/run_folder.ts";
import { train } from "../coordinator/train.ts";
import type { Observer, RunStart } from "../monitoring/events.ts";
import { Cluster } from "../runtime/mod.ts";
import { type Report, temporaryFolder } from "./measure.ts";

const TIMES = 10;
/** Readings in RL, and in each earlier stage. */
const READINGS = { rl: 10, other: 2 };
/** Steps, tasks and messages are the default run's; a narrow model only saves arithmetic. */
const NARROW = ["model.policy=item", "model.width=16", "model.layers=1", "compute.threads=1"];

/** What each process holds over ten times the item model's default steps. Linux only. */
export async function run(): Promise<Report> {
  const { pretrain, warm_start, train: rl } = await loadConfig(undefined, NARROW);
  const longer = Object.entries({ pretrain, warm_start, train: rl })
    .map(([table, { steps }]) => `${table}.steps=${TIMES * Number(steps)}`);
  using folder = temporaryFolder();
  const readings: Promise<Reading>[] = [];
  let started: RunStart;
  const observer: Observer = {
    start: (run) => void (started = run),
    step({ stage, step }) {
      const every = started.steps[stage] / (stage === "rl" ? READINGS.rl : READINGS.other);
      // Halfway between two validations, and never at the last step, after which NATS may be gone.
      if ((step + started.config.validation.every / 2) % every === 0) {
        readings.push(read(started, `${stage} ${step}`));
      }
    },
  };
  await train(await loadConfig(undefined, [...NARROW, ...longer]), {
    out: join(folder.path, "run"),
    observers: [observer],
  });
  const rows = await Promise.all(readings);
  return {
    residentMB: rows.map(({ residentMB }) => residentMB),
    openHandles: rows.map(({ openHandles }) => openHandles),
    jetStream: rows.map(({ jetStream }) => jetStream),
  };
}

type Reading = Record<"residentMB" | "openHandles" | "jetStream", Report>;

async function read(run: RunStart, at: string): Promise<Reading> {
  const { pid, natsPid, actors } = run.status();
  const processes = [{ name: "coordinator", pid }, { name: "nats", pid: natsPid }, ...actors];
  const each = (measure: (pid: number) => number): Report => ({
    at,
    ...Object.fromEntries(processes.map(({ name, pid }) => [name, measure(pid)])),
  });
  const residentMB = each((pid) =>
    Number(/RssAnon:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, "utf8"))?.[1]) / 1000
  );
  const openHandles = each((pid) => readdirSync(`/proc/${pid}/fd`).length);
  const token = readFileSync(runPaths(run.dir).token, "utf8").trim();
  await using cluster = await Cluster.connect({ servers: [...run.nats], token });
  return { residentMB, openHandles, jetStream: { at, bytes: await cluster.storedBytes() } };
}
