/**
 * The pointer's RL step through the cluster, against another checkout's, in alternating turns.
 *
 *   deno run -A bench/pointer_step.ts CHECKOUT [ARGUMENTS OF `cluster`]
 */
import { readFile } from "node:fs/promises";
import { join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { range } from "../base/lists.ts";
import type { StepRecord } from "../monitoring/events.ts";
import { median, temporaryFolder } from "./measure.ts";

const TURNS = 2;
const STEPS = { "pretrain.steps": 40, "warm_start.steps": 50, "train.steps": 60 };
/** These compile their shapes. */
const COLD_STEPS = 30;

async function stepSeconds(checkout: string, given: readonly string[]): Promise<number> {
  using folder = temporaryFolder();
  const keys = Object.entries({ ...STEPS, "data.max_validation": 20, "data.max_test": 20 })
    .flatMap(([key, value]) => ["--set", `${key}=${value}`]);
  const main = ["run", "-A", "--config", join(checkout, "deno.json"), join(checkout, "cli/main.ts")];
  const args = [...main, "cluster", ...keys, ...given, "--out", folder.path];
  const { success, stderr } = await new Deno.Command(Deno.execPath(), { args }).output();
  if (!success) throw new Error(new TextDecoder().decode(stderr));
  const lines = (await readFile(join(folder.path, "metrics.jsonl"), "utf8")).trim().split("\n");
  const steps = lines.map((line): StepRecord => JSON.parse(line));
  return median(
    steps.flatMap(({ stage, step, step_seconds }) =>
      stage === "rl" && step > COLD_STEPS ? [step_seconds] : []
    ),
  );
}

const [other, ...given] = Deno.args;
const checkouts = [fileURLToPath(new URL("..", import.meta.url)), resolve(other)];
const turns: number[][] = [[], []];
for (const _ of range(TURNS)) {
  for (const [index, checkout] of checkouts.entries()) turns[index].push(await stepSeconds(checkout, given));
}
const [ours, theirs] = turns.map(median);
console.log(JSON.stringify({ stepSeconds: ours, otherStepSeconds: theirs, speedup: theirs / ours }));
