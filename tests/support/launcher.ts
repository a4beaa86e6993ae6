import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { RemoteRun } from "../../coordinator/cluster/remote.ts";
import type { RunStatus, StepRecord } from "../../monitoring/events.ts";
import { until } from "./runtime.ts";

const ROOT = fileURLToPath(new URL("../../", import.meta.url));
const PATIENCE_MS = 240_000;

export const SMOKE = join(ROOT, "configs/smoke.toml");

/** Over the smoke config: lines 1-4 of the metrics are pretraining, 5-8 the warm start, and 9-20 RL. */
export const SMALL = {
  "model.width": 16,
  "model.layers": 1,
  "train.steps": 12,
  "reward.module": join(ROOT, "tests/support/gate_reward.ts"),
  "validation.metric": "ndcg@5",
};

export type Settings = Record<string, unknown>;

export function setFlags(settings: Settings): string[] {
  return Object.entries(settings).flatMap(([key, value]) => ["--set", `${key}=${JSON.stringify(value)}`]);
}

/** The command in the background. Disposing it kills it. */
export class Background implements AsyncDisposable {
  readonly pid: number;
  readonly exited: Promise<{ code: number; stdout: string; stderr: string }>;
  stdout = "";
  stderr = "";
  running = true;
  readonly #child: Deno.ChildProcess;

  constructor(args: string[], env: Record<string, string> = {}, prefix: string[] = []) {
    const [program, ...rest] = [...prefix, Deno.execPath(), "run", "-A", "--config", join(ROOT, "deno.json")];
    this.#child = new Deno.Command(program, {
      args: [...rest, join(ROOT, "cli/main.ts"), ...args],
      env: { FGRPO_TOKEN: "", ...env },
      stdin: "null",
      stdout: "piped",
      stderr: "piped",
    }).spawn();
    this.pid = this.#child.pid;
    const gather = async (name: "stdout" | "stderr") => {
      for await (const text of this.#child[name].pipeThrough(new TextDecoderStream())) this[name] += text;
    };
    this.exited = Promise.all([
      this.#child.status.finally(() => this.running = false),
      gather("stdout"),
      gather("stderr"),
    ])
      .then(([{ code }]) => ({ code, stdout: this.stdout, stderr: this.stderr }));
  }

  kill(signal: Deno.Signal = "SIGKILL") {
    if (this.running) this.#child.kill(signal);
  }

  /** Waits for `check`, but not for longer than the command lives. */
  until<T>(check: () => T | Promise<T>) {
    return until(async () => {
      const wasRunning = this.running;
      return await check() ||
        assert.ok(wasRunning, `The command ended while waiting for ${check}\n${this.stderr}`) as never;
    }, PATIENCE_MS);
  }

  /** Fails after `limitMs` in all, and under a longer limit also once the command stops reporting progress. */
  async ends(code: number, limitMs = PATIENCE_MS) {
    const deadline = performance.now() + limitMs;
    while (this.running) {
      const [said, leftMs] = [this.stderr.length, deadline - performance.now()];
      assert.ok(leftMs > 0, `The command did not end in ${limitMs / 1000} s.\n${this.stderr}`);
      await until(() => !this.running || this.stderr.length > said, Math.min(leftMs, PATIENCE_MS))
        .catch(() => assert.fail(`The command hangs.\n${this.stderr}`));
    }
    const result = await this.exited;
    assert.equal(result.code, code, result.stderr);
    return result;
  }

  async [Symbol.asyncDispose]() {
    this.kill();
    await this.exited;
  }
}

export interface LaunchOptions {
  settings?: Settings;
  resume?: boolean;
  /** Hold the run in RL once it has this many lines of metrics. */
  holdAt?: number;
  config?: string;
  env?: Record<string, string>;
  /** A program that execs the command, such as `nsenter`. */
  prefix?: string[];
}

/** `fgrpo cluster` on a small run. */
export class Launcher extends Background {
  constructor(
    readonly dir: string,
    { settings, resume, holdAt, config = SMOKE, env, prefix }: LaunchOptions = {},
  ) {
    writeGate(dir, holdAt);
    const flags = [...setFlags({ ...SMALL, ...settings }), ...resume ? ["--resume"] : []];
    super(["cluster", config, "--out", dir, ...flags], { FGRPO_TEST_RUN: dir, ...env }, prefix);
  }

  /** Lets the run go on until it has `lines` lines of metrics. */
  async advanceTo(lines: number) {
    writeGate(this.dir, lines);
    await this.until(() => metricsOf(this.dir).length >= lines);
  }

  async finish(limitMs?: number) {
    writeGate(this.dir);
    return await this.ends(0, limitMs);
  }

  /** The first status of this launch that passes `check`. */
  status(check: (status: RunStatus) => unknown = () => true): Promise<RunStatus> {
    return this.until(async () => {
      const status = await statusOf(this.dir).catch(() => undefined);
      return status?.pid === this.pid && check(status) ? status : undefined;
    });
  }

  /** The status once exactly `count` rollout actors are there, all alive. */
  withActors(count: number) {
    return this.status(({ actors }) =>
      actors.length === count + 1 && actors.every(({ state }) => state === "alive")
    );
  }

  get endpoints() {
    return JSON.parse(readFileSync(join(this.dir, "cluster.json"), "utf8"));
  }
}

function writeGate(dir: string, lines?: number) {
  Deno.writeTextFileSync(`${dir}.gate.new`, String(lines ?? ""));
  Deno.renameSync(`${dir}.gate.new`, `${dir}.gate`);
}

async function statusOf(dir: string) {
  using run = await RemoteRun.find({ run: dir });
  return await run.status();
}

export function metricsOf(dir: string): StepRecord[] {
  const path = join(dir, "metrics.jsonl");
  return existsSync(path)
    ? readFileSync(path, "utf8").split("\n").slice(0, -1).map((line) => JSON.parse(line))
    : [];
}

/** All that a run computed, without what depends on the clock. Each RL line holds its weights' checksum. */
export function resultOf(dir: string) {
  const timeless = (record: object) =>
    Object.fromEntries(Object.entries(record).filter(([key]) => !key.endsWith("seconds")));
  return {
    model: createHash("sha256").update(readFileSync(join(dir, "model/model.safetensors"))).digest("hex"),
    metrics: metricsOf(dir).map(timeless),
    completions: readFileSync(join(dir, "completions.jsonl"), "utf8"),
    report: timeless(JSON.parse(readFileSync(join(dir, "report.json"), "utf8"))),
  };
}

/** The result of a run that nothing disturbs. */
export async function undisturbed(dir: string, settings?: Settings, limitMs?: number) {
  await using run = new Launcher(dir, { settings });
  await run.finish(limitMs);
  return resultOf(dir);
}

/** Every process below `root`, with its command line. */
export function descendants(root: number): { pid: number; command: string }[] {
  const all = Deno.build.os === "linux" ? processesInProc() : processesByPs();
  const found = all.filter(({ parent }) => parent === root);
  for (const { pid } of found) found.push(...all.filter(({ parent }) => parent === pid));
  return found;
}

function processesInProc() {
  return readdirSync("/proc").map(Number).filter(Number.isInteger).flatMap((pid) => {
    try {
      const parent = Number(/\) \S (\d+)/.exec(readFileSync(`/proc/${pid}/stat`, "utf8"))![1]);
      return { pid, parent, command: readFileSync(`/proc/${pid}/cmdline`, "utf8") };
    } catch {
      return [];
    }
  });
}

function processesByPs() {
  const { stdout } = new Deno.Command("ps", { args: ["-e", "-ww", "-o", "pid=,ppid=,args="] }).outputSync();
  return [...new TextDecoder().decode(stdout).matchAll(/^\s*(\d+)\s+(\d+)\s(.*)$/gm)]
    .map(([, pid, parent, command]) => ({ pid: Number(pid), parent: Number(parent), command }));
}
