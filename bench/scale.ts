/**
 * How many actors one coordinator keeps busy. Its dispatch, decoding and scoring are the real ones, and so is NATS.
 * Sampling is simulated by a fixed delay, and there is no learner: a step ends when its groups are scored.
 */
import { create } from "@bufbuild/protobuf";
import { RolloutActor } from "../actors/classes.ts";
import { encodeGroup } from "../actors/messages.ts";
import { range } from "../base/lists.ts";
import { parseConfig } from "../configs/load.ts";
import { type Plan, planRun } from "../coordinator/plan.ts";
import { Rollouts, type WeightOwner } from "../coordinator/rollouts.ts";
import type { Batch } from "../coordinator/schedule.ts";
import { WeightsSchema } from "../proto/rollout_pb.ts";
import type { Example } from "../ranking/example.ts";
import { Cluster } from "../runtime/mod.ts";
import { Crowd } from "./actors/crowd.ts";
import { median, type Report, summarize, timeRuns } from "./measure.ts";

const ACTORS = [1, 4, 16, 64, 256];
/** For one group. The first is meant to be quicker than a language model; the second finds the coordinator's limit. */
const DELAYS_MS = [500, 20];
const GROUPS_PER_ACTOR = 2;
/** As in the `recommendation` workload. */
const TOKENS = { prompt: 450, completion: 100 };

const NO_LEARNER: WeightOwner = {
  address: "",
  weights: (version) => create(WeightsSchema, { version }),
  confirm: () => Promise.resolve(),
};

export async function run(): Promise<Report> {
  const plan = await planRun(parseConfig({ rollout: { prompts_per_task: 1 } }));
  const rows: Report[] = [];
  for (const delayMs of DELAYS_MS) {
    for (const actors of ACTORS) {
      const groups = actors * GROUPS_PER_ACTOR;
      const times = await timeSteps(plan, actors, delayMs);
      const groupsPerSecond = summarize(times.map((ms) => 1000 * groups / ms));
      rows.push({
        delayMs,
        actors,
        groupsPerSecond,
        shareOfLinear: GROUPS_PER_ACTOR * delayMs / median(times),
      });
    }
  }
  return { sampling: "simulated", rows };
}

async function timeSteps(plan: Plan, actors: number, delayMs: number): Promise<number[]> {
  const examples = plan.dataset.train.slice(0, actors * GROUPS_PER_ACTOR);
  const link = { namespace: "scale", deadAfterMs: 1000 * plan.config.cluster.dead_after_seconds };
  await using cluster = await Cluster.start(link);
  const pool = await cluster.pool(RolloutActor, { name: "rollout", size: 0 });
  const group = madeUpGroup(examples[0], plan.config.rollout.group_size);
  const crowd = await cluster.spawn(Crowd, { args: [{ ...link, address: cluster.address }, group, delayMs] });
  await crowd.join("rollout", actors);

  using rollouts = new Rollouts(pool, NO_LEARNER, plan, new AbortController().signal);
  let step = 0;
  return await timeRuns(async () => {
    const batch: Batch = { stage: "rl", step: ++step, examples, seed: step, learningRate: 0 };
    for await (const { groups } of rollouts.sample([batch])) await Promise.all(groups.map(plan.score));
  }, { runs: delayMs < 100 ? 9 : 3, warmups: delayMs < 100 ? 3 : 1 });
}

/** Names travel as positions in the pool, so this group fits every example. */
function madeUpGroup(example: Example, size: number): Uint8Array {
  const completions = range(size).map((index) => {
    const slate = example.candidates.slice(index, index + 10).map(({ id }) => ({ name: id, inPool: true }));
    return {
      tokens: new Int32Array(TOKENS.completion),
      logProbs: new Float32Array(TOKENS.completion),
      phases: new Uint8Array(TOKENS.completion),
      text: "word".repeat(TOKENS.completion),
      answer: { slate, rank: slate.slice(0, 5) },
    };
  });
  return encodeGroup({
    example,
    prompt: { tokens: new Int32Array(TOKENS.prompt), shortened: false },
    completions,
  });
}
