// FGRPO_FAULTS and FGRPO_FAULT_SEED choose how many faults there are, and which.
import { jetstreamManager } from "@nats-io/jetstream";
import { connect } from "@nats-io/transport-node";
import assert from "node:assert/strict";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { range } from "../../base/lists.ts";
import { Random } from "../../base/random.ts";
import { RemoteRun } from "../../coordinator/cluster/remote.ts";
import { descendants, Launcher, metricsOf, resultOf, undisturbed } from "../support/launcher.ts";
import { lineCounter } from "../support/lines.ts";
import { isRunning, until } from "../support/runtime.ts";
import { scratch } from "../support/scratch.ts";

const FAULTS = Number(Deno.env.get("FGRPO_FAULTS") ?? 15);
const SEED = Number(Deno.env.get("FGRPO_FAULT_SEED") ?? 1);
const DEAD_AFTER_MS = 3000;
const STEPS_APART = 5;

const TARGETS = ["rollout", "learner", "coordinator", "nats"] as const;
/** A pause is shorter than the silence that counts as death, and a freeze is longer. */
const HARMS = ["kill", "pause", "freeze"] as const;
type Fault = { target: typeof TARGETS[number]; harm: typeof HARMS[number] | "terminate" | "fill" };
const OTHER_FAULTS: Fault[] = [
  { target: "coordinator", harm: "terminate" },
  { target: "rollout", harm: "terminate" },
  { target: "nats", harm: "fill" },
];
const SIGNALS = { kill: "SIGKILL", terminate: "SIGTERM", pause: "SIGSTOP", freeze: "SIGSTOP" };

const STEPS = { pretrain: FAULTS, warmStart: FAULTS, rl: (STEPS_APART - 2) * FAULTS + 20 };
const SETTINGS = {
  "pretrain.steps": STEPS.pretrain,
  "warm_start.steps": STEPS.warmStart,
  "train.steps": STEPS.rl,
  "train.max_staleness": Number(Deno.env.get("FGRPO_FAULT_STALENESS") ?? 0),
  "validation.every": 7,
  "data.max_validation": 8,
  "checkpoint.every": 5,
  "cluster.dead_after_seconds": DEAD_AFTER_MS / 1000,
  "cluster.max_attempts": 10,
};

/** Every pair of target and harm comes once before any comes again. */
function faultsOf(random: Random): Fault[] {
  const pairs = [...TARGETS.flatMap((target) => HARMS.map((harm) => ({ target, harm }))), ...OTHER_FAULTS];
  return range(Math.ceil(FAULTS / pairs.length)).flatMap(() => random.shuffled(pairs)).slice(0, FAULTS);
}

class Victim implements AsyncDisposable {
  readonly seen = new Set<number>();
  readonly thaws: Promise<unknown>[] = [];
  launcher: Launcher;

  constructor(readonly dir: string, readonly random: Random) {
    this.launcher = this.launch(false);
  }

  /** The gate only keeps the run from ending before its faults; they meet it at full speed. */
  launch(resume: boolean) {
    const settings = { ...SETTINGS, "rollout.actors": 1 + this.random.below(3) };
    return new Launcher(this.dir, {
      settings,
      resume,
      holdAt: STEPS.pretrain + STEPS.warmStart + STEPS.rl - 1,
    });
  }

  async inject({ target, harm }: Fault) {
    const lasting = harm === "pause" ? 100 + this.random.below(900) : DEAD_AFTER_MS + 1500;
    if (target === "coordinator") return await this.harmCoordinator(harm, lasting);
    if (harm === "fill") return await this.fillJetStream(this.random.below(1500));
    const pick = this.random.next();
    const { launcher } = this;
    const pid = await launcher.until(async () => {
      const { actors, natsPid } = await launcher.status();
      const pids = target === "nats"
        ? [natsPid]
        : actors.filter(({ role }) => role === target).map(({ pid }) => pid);
      const pid = pids[Math.floor(pick * pids.length)];
      return this.signal(launcher, pid, SIGNALS[harm]) && pid;
    });
    if (SIGNALS[harm] === "SIGSTOP") {
      this.thaws.push(sleep(lasting).then(() => this.signal(launcher, pid as number, "SIGCONT")));
    }
  }

  async harmCoordinator(harm: Fault["harm"], lasting: number) {
    this.own(this.launcher);
    this.launcher.kill(SIGNALS[harm]);
    if (SIGNALS[harm] !== "SIGSTOP") {
      await until(() => !this.launcher.running && [...this.seen].every((pid) => !isRunning(pid)), 60_000);
      this.seen.clear();
      console.log((await this.launcher.exited).stderr.match(/^warning: .*$/gm)?.join("\n") ?? "");
      this.launcher = this.launch(true);
      await this.launcher.status();
    } else {
      await sleep(lasting);
      this.launcher.kill("SIGCONT");
    }
  }

  /** Leaves the work queue no room for any task, for a while. Earlier faults may have NATS down at first. */
  async fillJetStream(lasting: number) {
    const limit = (max_bytes) =>
      this.launcher.until(() =>
        Promise.try(async () => {
          const token = Deno.readTextFileSync(join(this.dir, "token")).trim();
          const nats = await connect({ servers: this.launcher.endpoints.nats, token, timeout: 2000 });
          await (await jetstreamManager(nats)).streams.update("fgrpo-pool-rollout", { max_bytes }).finally(
            () => nats.close(),
          );
          return true;
        }).catch(() => false)
      );
    await Promise.all(this.thaws);
    await limit(1);
    await sleep(lasting);
    await limit(-1);
  }

  async scale() {
    using run = await RemoteRun.find({ run: this.dir });
    // The next fault may well break this call.
    await run.scale(1 + this.random.below(3)).catch(() => {});
  }

  own(launcher: Launcher) {
    const pids = launcher.running ? descendants(launcher.pid).map(({ pid }) => pid) : [];
    for (const pid of pids) this.seen.add(pid);
    return pids;
  }

  /** Signals only a process of the run, since one that has died may have left its number to another. */
  signal(launcher: Launcher, pid: number, signal: Deno.Signal) {
    try {
      return this.own(launcher).includes(pid) && (Deno.kill(pid, signal), true);
    } catch {
      return false;
    }
  }

  async [Symbol.asyncDispose]() {
    await this.launcher[Symbol.asyncDispose]();
    await Promise.all(this.thaws);
  }
}

Deno.test(`${FAULTS} faults in all four kinds of process change nothing of the result`, async () => {
  using folder = scratch();
  // The run's length grows with the number of faults.
  const limitMs = Math.max(240_000, 4000 * FAULTS);
  const calm = { ...SETTINGS, "cluster.dead_after_seconds": 10 };
  const expected = await undisturbed(join(folder.dir, "calm"), calm, limitMs);
  const random = new Random(SEED);
  await using victim = new Victim(join(folder.dir, "stormy"), random);
  for (const [index, fault] of faultsOf(random).entries()) {
    const due = index * STEPS_APART + random.below(STEPS_APART);
    const countLines = lineCounter(join(victim.dir, "metrics.jsonl"));
    await victim.launcher.until(() => countLines() > due);
    if (random.below(8) === 0) victim.thaws.push(victim.scale());
    await sleep(random.below(20));
    const { stage, step } = metricsOf(victim.dir).at(-1)!;
    console.log(`fault ${index + 1}: ${fault.harm} ${fault.target} after ${stage} step ${step}`);
    await victim.inject(fault);
  }
  console.log((await victim.launcher.finish(limitMs)).stderr.match(/^warning: .*$/gm)?.join("\n") ?? "");
  assert.deepEqual(resultOf(victim.dir), expected);
  assert.deepEqual([...victim.seen].filter(isRunning), []);
});
