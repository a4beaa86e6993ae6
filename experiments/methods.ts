import type * as Trained from "./trained.ts";
import type { Config } from "../configs/config.ts";
import type { EncoderKind } from "../policy/nn/encoder/config.ts";
import { type CountingMethod, countingPredictions } from "../ranking/baselines/counting.ts";
import { rewarder } from "../ranking/earned.ts";
import type { Task } from "../ranking/example.ts";
import { COMPLETED_LENGTH } from "../ranking/metrics.ts";
import { openGroupScorer } from "../ranking/score.ts";
import type { TrialResult } from "./results.ts";
import type { Trial } from "./trial.ts";

/** What the config's encoder and reward module provide. */
export interface Capabilities {
  readonly encoder?: EncoderKind;
  readonly heuristics?: boolean;
}

export interface Method {
  /** Why the method cannot run, if it cannot. */
  whyNot(config: Config, task: Task, has: Capabilities): string | undefined;
  /** Whether it runs the config's model. */
  readonly usesModel?: boolean;
  predict(trial: Trial): Promise<TrialResult>;
}

type Requirement = Method["whyNot"];

const histories: Requirement = (_, task) => task === "evidence" ? "needs examples with a history" : undefined;
const model: Requirement = ({ model }, task) =>
  task === "evidence" && (model.path ?? model.encoder) === undefined
    ? "needs model.encoder or model.path to read passages"
    : undefined;
const passages: Requirement = (_, task) => task === "evidence" ? undefined : "needs examples with a query";
const encoderOf = (kind: EncoderKind): Requirement => (_config, _task, { encoder }) =>
  encoder === kind ? undefined : `needs model.encoder to be of the kind "${kind}"`;
const pointer: Requirement = ({ model }) =>
  model.policy === "pointer" ? undefined : "needs the pointer policy";
const heuristics: Requirement = (_config, _task, has) =>
  has.heuristics ? undefined : 'needs a reward.module that exports "heuristics"';
const transformer: Requirement = ({ model }) =>
  model.policy === "pointer"
    ? "needs a model that can answer untrained, which the pointer policy is not"
    : undefined;
const promptsWithRules: Requirement = ({ prompt: { version = 1 } }) =>
  version >= 2 ? undefined : "needs a language model, and a prompt.version of 2 or more";
const pretraining: Requirement = ({ model, pretrain }) =>
  model.policy === "language" || pretrain.steps === 0
    ? "needs the item model or the pointer policy, and pretrain.steps above 0"
    : undefined;
const warmStart: Requirement = ({ warm_start }) =>
  warm_start.steps === 0 ? "needs warm_start.steps above 0" : undefined;
const rl: Requirement = ({ train }) => train.steps === 0 ? "needs train.steps above 0" : undefined;

function all(...requirements: readonly Requirement[]): Requirement {
  return (...setting) => requirements.map((requirement) => requirement(...setting)).find(Boolean);
}

function counting(name: CountingMethod, ...requirements: readonly Requirement[]): Method {
  return {
    whyNot: all(...requirements),
    async predict({ config, dataset }): Promise<TrialResult> {
      const reward = rewarder(await openGroupScorer(config), config);
      return { predictions: await countingPredictions(name, dataset, config, reward) };
    },
  };
}

/** TensorFlow.js and the cluster are loaded only when a comparison needs them. */
function trained(
  predict: (methods: typeof Trained, trial: Trial) => Promise<TrialResult>,
  ...requirements: readonly Requirement[]
): Method {
  return {
    whyNot: all(model, ...requirements),
    usesModel: true,
    predict: async (trial) => await predict(await import("./trained.ts"), trial),
  };
}

function firstStage(row: string, ...requirements: readonly Requirement[]): Method {
  return trained((methods, trial) => methods.firstStage(trial, row), ...requirements);
}

function pipeline(
  selector: Trained.Variant,
  ranker: Trained.Variant,
  ...requirements: Requirement[]
): Method {
  return trained((methods, trial) => methods.pipeline(trial, selector, ranker), ...requirements);
}

async function gru4rec(
  { config: { seed, compute }, dataset, workspace, log, signal }: Trial,
): Promise<TrialResult> {
  const predictions = await workspace.cached(workspace.nameOf(`gru4rec-seed${seed}`, seed), async () => {
    log(`Training gru4rec, seed ${seed}`);
    const { gru4rec } = await import("./gru4rec.ts");
    const { openBackend } = await import("../compute/open.ts");
    await using backend = await openBackend(compute);
    const rankings = await gru4rec(dataset, backend, { seed, signal });
    return rankings.map((ranking) => ({ ranking, completed: ranking.slice(0, COMPLETED_LENGTH) }));
  });
  return { predictions };
}

/** Every method, in the order of the tables. */
export const METHODS: ReadonlyMap<string, Method> = new Map(Object.entries({
  "random": counting("random"),
  "input-order": counting("input-order"),
  "popularity": counting("popularity", histories),
  "bm25": counting("bm25"),
  "co-occurrence": counting("co-occurrence", histories),
  "gru4rec": { whyNot: histories, predict: gru4rec },
  "cross-encoder": firstStage("cross-encoder", passages, encoderOf("cross-encoder")),
  "embedder": firstStage("embedder", passages, encoderOf("embedder")),
  "pointwise": firstStage("pointwise", passages, pretraining),
  "titles": firstStage("titles", histories, encoderOf("embedder")),
  "scorer": firstStage("scorer", histories, pretraining),
  "blend": firstStage("blend", histories, pointer),
  "zero-shot": trained((methods, trial) => methods.zeroShot(trial), transformer),
  "zero-shot-rank-only": trained((methods, trial) => methods.zeroShotRanking(trial), promptsWithRules),
  "zero-shot-two-step": pipeline("base", "base", transformer),
  "sft": trained((methods, trial) => methods.supervised(trial, "rank-only"), warmStart),
  "decoupled-selector": pipeline("tuned", "base", warmStart, transformer),
  "decoupled-ranker": pipeline("base", "tuned", warmStart, transformer),
  "decoupled-full": pipeline("tuned", "tuned", warmStart),
  "warm-start": trained((methods, trial) => methods.supervised(trial, trial.config.prompt.format), warmStart),
  "heuristic": trained((methods, trial) => methods.heuristic(trial), heuristics, warmStart, rl),
  "grpo": trained((methods, trial) => methods.withRl(trial, "grpo"), rl),
  "f-grpo": trained((methods, trial) => methods.withRl(trial, "f-grpo"), rl),
}));
