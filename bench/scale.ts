/**
 * How many actors one coordinator keeps busy. Its dispatch, decoding and scoring are the real ones, and so is NATS.
 * Sampling is simulated by a fixed delay, and there is no learner: a step ends when its groups are scored.
 */
import { create } from "@bufbuild/protobuf";
import { RolloutActor } from "../actors/classes.ts";
import { encodeGroup } from "../actors/messages.ts";
import { mean, range } from "../base/lists.ts";
import { planRun } from "../coordinator/plan.ts";
import { Rollouts, type WeightOwner } from "../coordinator/step/rollouts.ts";
import type { Batch } from "../coordinator/step/schedule.ts";
import { parseConfig } from "../policy/config.ts";
import { WeightsSchema } from "../proto/rollout_pb.ts";
import type { Example } from "../ranking/example.ts";
import { scoreGroup } from "../ranking/score.ts";
import { Cluster } from "../runtime/mod.ts";
import { Crowd } from "./actors/crowd.ts";
import { type Report, summarize } from "./measure.ts";

interface Setting {
  actors: number;
  /** For one group. 500 is meant to be quicker than a language model; 20 finds the coordinator's limit. */
  delayMs: number;
  staleness: number;
}

const SETTINGS: Setting[] = [
  ...[1, 4, 16, 64, 256].map((actors) => ({ actors, delayMs: 500, staleness: 0 })),
  ...[64, 256].map((actors) => ({ actors, delayMs: 500, staleness: 1 })),
  ...[64, 256].map((actors) => ({ actors, delayMs: 20, staleness: 1 })),
];
const STEPS = { warmUp: 2, timed: 5 };
const GROUPS_PER_ACTOR = 2;
/** As in the `recommendation` workload. */
const TOKENS = { prompt: 450, completion: 100 };

const NO_LEARNER: WeightOwner = {
  address: "",
  weights: (version) => create(WeightsSchema, { version }),
  confirm: () => Promise.resolve(),
};

export async function run(): Promise<Report> {
  const rows: Report[] = [];
  for (const setting of SETTINGS) {
    const times = await timeSteps(setting);
    rows.push({
      ...setting,
      groupsPerSecond: summarize(times.map((ms) => 1000 * setting.actors * GROUPS_PER_ACTOR / ms)),
      shareOfLinear: GROUPS_PER_ACTOR * setting.delayMs / mean(times),
    });
  }
  return { sampling: "simulated", rows };
}

/** The milliseconds from the end of each step to the end of the next. */
async function timeSteps({ actors, delayMs, staleness }: Setting): Promise<number[]> {
  const plan = await planRun(
    parseConfig({
      model: { policy: "item" },
      rollout: { prompts_per_task: 1 },
      train: { max_staleness: staleness },
    }),
  );
  const examples = plan.dataset.train.slice(0, actors * GROUPS_PER_ACTOR);
  const link = { namespace: "scale", deadAfterMs: 1000 * plan.config.cluster.dead_after_seconds };
  await using cluster = await Cluster.start(link);
  const pool = await cluster.pool(RolloutActor, { name: "rollout", size: 0 });
  const group = madeUpGroup(examples[0], plan.config.rollout.group_size);
  const crowd = await cluster.spawn(Crowd, { args: [{ ...link, address: cluster.address }, group, delayMs] });
  await crowd.join("rollout", actors);

  using rollouts = new Rollouts(pool, NO_LEARNER, plan, new AbortController().signal);
  // The extra steps keep the actors as busy during the last timed one as during the others.
  const batches = range(STEPS.warmUp + STEPS.timed + staleness)
    .map((index): Batch => ({ stage: "rl", step: index + 1, examples, seed: index, learningRate: 0 }));
  const ends: number[] = [];
  for await (const { groups } of rollouts.sample(batches)) {
    for (const group of groups) scoreGroup(group, plan.config);
    ends.push(performance.now());
  }
  return range(STEPS.timed).map((index) => ends[STEPS.warmUp + index] - ends[STEPS.warmUp + index - 1]);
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
