/** RL steps through the cluster: alone, and beside a busy process for each core. A fair share doubles their time. */
import { availableParallelism } from "node:os";
import { mean, range } from "../base/lists.ts";
import { runCluster } from "./cluster_run.ts";
import { type BenchOptions, type Report, summarize, temporaryFolder } from "./measure.ts";
import { setUpSteps } from "./rl_step.ts";

const [TURNS, STEPS] = [3, 2];
/** It ends by itself, should this process die first. */
const BUSY_LOOP = "for (const end = Date.now() + 600_000; Date.now() < end;);";

export async function run({ data }: BenchOptions): Promise<Report> {
  using folder = temporaryFolder();
  const { config, records } = await setUpSteps("recommendation", folder.path, data);
  const stepSeconds = async (others: number): Promise<number> => {
    await using busy = new AsyncDisposableStack();
    for (const _ of range(others)) {
      busy.use(new Deno.Command(Deno.execPath(), { args: ["eval", BUSY_LOOP] }).spawn());
    }
    const { steps } = await runCluster({ ...config, train: { ...config.train, steps: STEPS } }, records);
    return mean(steps.map((step) => step.step_seconds));
  };
  const turns: number[][] = [];
  for (const _ of range(TURNS)) turns.push([await stepSeconds(0), await stepSeconds(availableParallelism())]);
  return {
    slowdown: summarize(turns.map(([alone, shared]) => shared / alone)),
    aloneSeconds: summarize(turns.map(([alone]) => alone)),
    sharedSeconds: summarize(turns.map(([, shared]) => shared)),
  };
}
