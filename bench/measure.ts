/** What every benchmark uses to time its work and to report it. */
import { fileURLToPath } from "node:url";
import { stopwatch } from "../base/stopwatch.ts";
import type { Device } from "../configs/schema/compute.ts";

/** Plain JSON. A name carries its unit (`seconds`, `peakMB`); a list of reports is printed as a table. */
export interface Report {
  readonly [name: string]: string | number | boolean | Spread | Report | readonly Report[];
}

/** What the command line gives a benchmark. */
export interface BenchOptions {
  /** A folder of prepared data, for those that can take real prompts. */
  readonly data?: string;
  /** Where `xla` runs. Default: the CPU. */
  readonly device?: Device;
}

export interface Spread {
  readonly median: number;
  readonly min: number;
  readonly max: number;
}

export function median(samples: readonly number[]): number {
  const sorted = samples.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

export function summarize(samples: readonly number[]): Spread {
  return { median: median(samples), min: Math.min(...samples), max: Math.max(...samples) };
}

/** The milliseconds that each of `runs` calls took, after `warmups` calls that do not count. */
export async function timeRuns(
  work: () => unknown,
  { runs = 5, warmups = 1 }: { readonly runs?: number; readonly warmups?: number } = {},
): Promise<number[]> {
  const times: number[] = [];
  for (let run = 0; run < warmups + runs; run++) {
    const start = performance.now();
    await work();
    times.push(performance.now() - start);
  }
  return times.slice(warmups);
}

/** A file of /proc, or nothing if its process has just ended. */
function readProc(path: string): string {
  try {
    return Deno.readTextFileSync(`/proc/${path}`);
  } catch {
    return "";
  }
}

function processTree(root: number): number[] {
  const parents = Array.from(Deno.readDirSync("/proc"), ({ name }) => Number(name))
    .filter(Number.isInteger)
    .map((pid) => ({ pid, parent: Number(/\) \S (\d+)/.exec(readProc(`${pid}/stat`))?.[1]) }));
  const tree = [root];
  for (const member of tree) {
    tree.push(...parents.filter(({ parent }) => parent === member).map(({ pid }) => pid));
  }
  return tree;
}

/** Memory of their own, summed, and the largest share of mapped files, which are mostly the same libraries. */
function residentBytes(pids: readonly number[]): number {
  const statuses = pids.map((pid) => readProc(`${pid}/status`));
  const bytesOf = (field: string): number[] =>
    statuses.map((status) => 1024 * Number(new RegExp(`${field}:\\s+(\\d+)`).exec(status)?.[1] ?? 0));
  const own = [...bytesOf("RssAnon"), ...bytesOf("RssShmem")].reduce((total, bytes) => total + bytes);
  return own + Math.max(...bytesOf("RssFile"));
}

/** Samples the resident memory of a process and all its descendants ten times a second. Linux only. */
export function watchMemory(
  pid: number,
  onSample?: (bytes: number) => void,
): Disposable & { readonly peakBytes: number } {
  let [peak, ticks] = [0, 0];
  let tree = processTree(pid);
  const timer = setInterval(() => {
    if (++ticks % 10 === 0) tree = processTree(pid);
    const bytes = residentBytes(tree);
    peak = Math.max(peak, bytes);
    onSample?.(bytes);
  }, 100);
  return {
    get peakBytes(): number {
      return peak;
    },
    [Symbol.dispose]: () => clearInterval(timer),
  };
}

/** A temporary folder that goes when its block ends. */
export function temporaryFolder(): Disposable & { readonly path: string } {
  const path = Deno.makeTempDirSync({ prefix: "fgrpo-bench-" });
  return { path, [Symbol.dispose]: () => Deno.removeSync(path, { recursive: true }) };
}

export interface Finished {
  readonly stdout: string;
  readonly seconds: number;
  /** This and the memory are over the process and all that it started. */
  readonly cpuSeconds: number;
  readonly peakMB: number;
}

/** Runs a program to its end. A failure throws, with its standard error. */
export async function measureProcess(
  command: string,
  args: string[],
  env: Record<string, string> = {},
): Promise<Finished> {
  const [lap, cpuBefore] = [stopwatch(), childrenCpuSeconds()];
  const child = new Deno.Command(command, { args, env, stdin: "null", stdout: "piped", stderr: "piped" })
    .spawn();
  using memory = watchMemory(child.pid);
  const { success, code, stdout, stderr } = await child.output();
  const decoder = new TextDecoder();
  if (!success) throw new Error(`${command} exited with ${code}:\n${decoder.decode(stderr)}`);
  return {
    stdout: decoder.decode(stdout),
    seconds: lap(),
    cpuSeconds: childrenCpuSeconds() - cpuBefore,
    peakMB: memory.peakBytes / 1e6,
  };
}

/** The user and system time of all descendants that have ended. Linux counts it in hundredths of a second. */
function childrenCpuSeconds(): number {
  const [user, system] = readProc("self/stat").replace(/.*\) /s, "").split(" ").slice(13, 15).map(Number);
  return (user + system) / 100;
}

/** Runs our own command line. */
export function measureFgrpo(...args: string[]): Promise<Finished> {
  return measureScript(inProject("cli/main.ts"), args);
}

export function measureScript(path: string, args: string[], env?: Record<string, string>): Promise<Finished> {
  return measureProcess(
    Deno.execPath(),
    ["run", "-A", "--config", inProject("deno.json"), path, ...args],
    env,
  );
}

function inProject(path: string): string {
  return fileURLToPath(new URL(`../${path}`, import.meta.url));
}
