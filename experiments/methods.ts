import { COUNTING_RANKERS, type CountingMethod } from "../baselines/counting.ts";
import type { Config } from "../configs/config.ts";
import type { Task } from "../ranking/example.ts";
import type * as Trained from "./trained.ts";
import type { Outcome, Trial } from "./trial.ts";

export interface Method {
  /** Why the method cannot run, if it cannot. */
  obstacle(config: Config, task: Task): string | undefined;
  /** Whether it runs the config's model. */
  readonly usesModel?: boolean;
  predict(trial: Trial): Promise<Outcome>;
}

type Requirement = Method["obstacle"];

const histories: Requirement = (_, task) => task === "evidence" ? "needs examples with a history" : undefined;
const model: Requirement = ({ model }, task) =>
  task === "evidence" && model.path === undefined ? "needs model.path to read passages" : undefined;
const pretraining: Requirement = ({ pretrain }) =>
  pretrain.steps === 0 ? "needs the item model and pretrain.steps above 0" : undefined;
const warmStart: Requirement = ({ warm_start }) =>
  warm_start.steps === 0 ? "needs warm_start.steps above 0" : undefined;
const rl: Requirement = ({ train }) => train.steps === 0 ? "needs train.steps above 0" : undefined;

function all(...requirements: readonly Requirement[]): Requirement {
  return (config, task) => requirements.map((requirement) => requirement(config, task)).find(Boolean);
}

function counting(name: CountingMethod, ...requirements: readonly Requirement[]): Method {
  return {
    obstacle: all(...requirements),
    predict({ config, dataset }): Promise<Outcome> {
      const rank = COUNTING_RANKERS[name](dataset.train, config.seed);
      return Promise.resolve({ predictions: dataset.test.map((example) => ({ ranking: rank(example) })) });
    },
  };
}

/** TensorFlow.js and the cluster are loaded only when a comparison needs them. */
function trained(
  predict: (methods: typeof Trained, trial: Trial) => Promise<Outcome>,
  ...requirements: readonly Requirement[]
): Method {
  return {
    obstacle: all(model, ...requirements),
    usesModel: true,
    predict: async (trial) => await predict(await import("./trained.ts"), trial),
  };
}

async function gru4rec(
  { config: { seed, compute }, dataset, workspace, log, signal }: Trial,
): Promise<Outcome> {
  const predictions = await workspace.remember(workspace.nameOf(`gru4rec-seed${seed}`, seed), async () => {
    log(`Training gru4rec, seed ${seed}`);
    const [{ gru4rec }, { openBackend }] = [
      await import("../baselines/gru4rec.ts"),
      await import("../compute/open.ts"),
    ];
    await using backend = await openBackend(compute);
    return (await gru4rec(dataset, backend, { seed, signal })).map((ranking) => ({ ranking }));
  });
  return { predictions };
}

/** Every method, in the order of the tables. */
export const METHODS: ReadonlyMap<string, Method> = new Map(Object.entries({
  "random": counting("random"),
  "popularity": counting("popularity", histories),
  "bm25": counting("bm25"),
  "co-occurrence": counting("co-occurrence", histories),
  "gru4rec": { obstacle: histories, predict: gru4rec },
  "scorer": trained((methods, trial) => methods.scorer(trial), pretraining),
  "zero-shot": trained((methods, trial) => methods.zeroShot(trial)),
  "zero-shot-two-step": trained((methods, trial) => methods.pipeline(trial, "base", "base")),
  "sft": trained((methods, trial) => methods.supervised(trial, "rank-only"), warmStart),
  "decoupled-selector": trained((methods, trial) => methods.pipeline(trial, "tuned", "base"), warmStart),
  "decoupled-ranker": trained((methods, trial) => methods.pipeline(trial, "base", "tuned"), warmStart),
  "decoupled-full": trained((methods, trial) => methods.pipeline(trial, "tuned", "tuned"), warmStart),
  "warm-start": trained((methods, trial) => methods.supervised(trial, trial.config.prompt.format), warmStart),
  "grpo": trained((methods, trial) => methods.reinforced(trial, "grpo"), rl),
  "f-grpo": trained((methods, trial) => methods.reinforced(trial, "f-grpo"), rl),
}));
