import { parse } from "node:path";
import { checkAborted } from "../base/abort.ts";
import { InputError, messageOf } from "../base/errors.ts";
import { stamp } from "../base/formats.ts";
import { didYouMean } from "../base/suggest.ts";
import { quote } from "../base/text.ts";
import type { Config } from "../configs/config.ts";
import { HUB_ID } from "../configs/paths.ts";
import { loadConfig } from "../coordinator/config.ts";
import { checkLabels, supervisedIn } from "../coordinator/labels.ts";
import { type Dataset, loadDataset } from "../data/dataset.ts";
import { labelsFor } from "../data/examples.ts";
import { describePolicy, findBase, kindFor } from "../policy/kinds.ts";
import { inspectEncoderFolder } from "../policy/nn/encoder/folder.ts";
import { isRepeat } from "../ranking/example.ts";
import type { Rewarder } from "../ranking/earned.ts";
import { choosingMetric } from "../ranking/metrics.ts";
import { Rewards } from "../rewards/rewards.ts";
import { findLead } from "./conclusion.ts";
import { type Capabilities, type Method, METHODS } from "./methods.ts";
import { readPredictions } from "./predictions.ts";
import {
  type MethodResult,
  type Results,
  tabulate,
  type TrialResult,
  type Unit,
  unitIn,
  unitsOf,
} from "./results.ts";
import { sweepSettings } from "./sweeps.ts";
import type { Trial } from "./trial.ts";
import { defaultsIn, Workspace } from "./workspace.ts";

/** The method that sweeps vary, and that differences are taken from unless another is named. */
const OURS = "f-grpo";

export interface CompareOptions extends Partial<Pick<Trial, "log" | "observers" | "signal">> {
  readonly out: string;
  /** A config file, and `KEY=VALUE` overrides of it. */
  readonly config?: string;
  readonly overrides?: readonly string[];
  /** By default, all that apply to the data and the model. */
  readonly methods?: readonly string[];
  /** By default, the config's seed. */
  readonly seeds?: readonly number[];
  /** Each the name of an ablation, or `KEY=VALUE,VALUE,…`. */
  readonly sweeps?: readonly string[];
  /** Outside rankers' files, each `NAME=FILE` or `FILE`. */
  readonly predictions?: readonly string[];
  readonly allowMissing?: boolean;
  /** The method that differences are taken from. By default F-GRPO, or without it the last. */
  readonly against?: string;
  /** What the bootstrap draws. By default users, where the examples' ids name them. */
  readonly resample?: Unit;
  readonly resume?: boolean;
}

/** A row of the tables that has yet to be computed. */
interface PlannedRow extends Omit<MethodResult, "trials">, Pick<Method, "predict" | "usesModel"> {
  readonly config: Config;
}

/**
 * Runs methods on the same pools and seeds, and writes their tables to `options.out`.
 * @throws InputError before any work starts, if an option or a file is wrong.
 */
export async function compare(options: CompareOptions): Promise<Results> {
  const { log = () => {}, observers, signal } = options;
  const config = await configOf(options);
  const seeds = [...new Set(options.seeds ?? [config.seed])];
  if (config.data.catalogue) {
    throw new InputError(
      "compare ranks the examples' own pools. Set data.catalogue = false; a run's report has the rows for a whole catalogue.",
    );
  }
  const dataset = await loadDataset(config.data, { labelled: labelsFor(config.reward) });
  checkLabels(dataset, config, kindFor(config.model.policy, dataset.train[0].task));
  const isSupervised = config.pretrain.steps !== 0 || config.warm_start.steps !== 0;
  if (isSupervised && supervisedIn(dataset, config).length === 0) {
    return await compare({
      ...options,
      overrides: [...options.overrides ?? [], "pretrain.steps=0", "warm_start.steps=0"],
    });
  }
  const resample = options.resample ?? (await defaultsIn(options.out)).resample ?? unitIn(dataset.test);
  const units = unitsOf(dataset.test, resample);
  const { hasHeuristics, metric } = await inspectReward(config, signal);
  const methods = [
    ...await chosenMethods(options, config, dataset, hasHeuristics),
    ...await externalRankers(options, config, dataset),
  ];
  const reference = referenceAmong(methods.map(({ method }) => method), options.against);
  const planned = [...methods, ...await sweptMethods(options, dataset)];
  for (const used of new Set(planned.filter(({ usesModel }) => usesModel).map(({ config }) => config))) {
    if (used.reward.module !== config.reward.module) await inspectReward(used, signal);
    await describePolicy(used, dataset, { signal });
  }

  using workspace = await Workspace.open(options.out, dataset, options.resume ?? false);
  const finished: MethodResult[] = [];
  for (const row of planned) {
    finished.push(await runRow(row, seeds, { dataset, workspace, log, observers, signal }));
  }
  const rows = tabulate(finished, dataset.test, reference, units, seeds);
  const lead = findLead(rows, finished, { examples: dataset.test, units }, metric);
  const { generated, test: { length: examples } } = dataset;
  const results = { ...stamp("results"), generated, examples, seeds, resample, reference, rows, lead };
  await workspace.writeResults(results);
  return results;
}

async function runRow(
  { method, setting, config, predict }: PlannedRow,
  seeds: readonly number[],
  shared: Omit<Trial, "config" | "reward">,
): Promise<MethodResult> {
  const { workspace, dataset, signal, log } = shared;
  const trials: TrialResult[] = [];
  await using owned = new AsyncDisposableStack();
  let rewards: Rewards | undefined;
  // A reward may hold a large model, so it is not opened while a run has its own.
  const reward: Rewarder = async (...answers) => {
    const results = workspace.rewardResults("compare");
    rewards ??= owned.use(
      await Rewards.open(config, { results, signal, warn: (text) => log(`warning: ${text}`) }),
    );
    return await rewards.reward(...answers);
  };
  try {
    for (const seed of seeds) {
      await checkAborted(signal);
      trials.push(await predict({ ...shared, reward, config: { ...config, seed } }));
    }
    for (const [index, trial] of trials.entries()) {
      trials[index] = { ...trial, predictions: await reward(dataset.test, trial.predictions) };
    }
  } catch (error) {
    if (error instanceof InputError) throw error;
    throw new Error(
      `${messageOf(error)}\nFinished work is kept. To go on, repeat the command with --resume.`,
      { cause: error },
    );
  }
  return { method, setting, trials };
}

function planRow(name: string, config: Config, dataset: Dataset, has: Capabilities = {}): PlannedRow {
  const method = METHODS.get(name);
  if (!method) {
    const hint = didYouMean(name, METHODS.keys()) || ` Choose among ${[...METHODS.keys()].join(", ")}.`;
    throw new InputError(`--methods: there is no method ${quote(name)}.${hint}`);
  }
  const whyNot = method.whyNot(config, dataset.test[0].task, has);
  if (whyNot) throw new InputError(`The method ${name} ${whyNot.replace(/\.?$/, ".")}`);
  return { ...method, method: name, config };
}

async function chosenMethods(
  { methods, sweeps = [], signal, log }: CompareOptions,
  config: Config,
  dataset: Dataset,
  heuristics: boolean,
): Promise<PlannedRow[]> {
  const has = {
    ...await encoderOf(config, dataset, signal),
    heuristics,
    repeats: dataset.test.some(isRepeat),
  };
  if (has.unavailable && !methods) log?.(`Comparing the baselines alone. ${has.unavailable}`);
  const applicable = [...METHODS].filter(([, { whyNot }]) => !whyNot(config, dataset.test[0].task, has));
  const names = [...methods ?? applicable.map(([name]) => name), ...sweeps.length > 0 ? [OURS] : []];
  return [...new Set(names)].map((name) => planRow(name, config, dataset, has));
}

/** @throws InputError if the config's reward module cannot be used. */
async function inspectReward(
  config: Config,
  signal?: AbortSignal,
): Promise<{ hasHeuristics: boolean; metric: string }> {
  await using rewards = config.reward.module === undefined
    ? undefined
    : await Rewards.open(config, { signal });
  return {
    hasHeuristics: Boolean(rewards?.heuristics.length),
    metric: choosingMetric(config, rewards?.phases),
  };
}

/** The baselines need no encoder, so one that has yet to be downloaded stops only the methods that do. */
async function encoderOf(config: Config, { train }: Dataset, signal?: AbortSignal): Promise<Capabilities> {
  const { policy, encoder, download } = config.model;
  if (encoder === undefined) return {};
  try {
    const base = await findBase(kindFor(policy, train[0].task), config, signal);
    return { encoder: (await inspectEncoderFolder(base!.folder)).kind };
  } catch (error) {
    if (error instanceof InputError && HUB_ID.test(encoder) && !download) {
      return { unavailable: error.message };
    }
    throw error;
  }
}

/** A comparison's config, or that of the sweep's point `setting`. */
async function configOf(
  { config, overrides = [], out }: CompareOptions,
  ...setting: string[]
): Promise<Config> {
  return await loadConfig(config, [...overrides, ...setting], { ...await defaultsIn(out), pooled: true });
}

async function sweptMethods(options: CompareOptions, dataset: Dataset): Promise<PlannedRow[]> {
  const planned: PlannedRow[] = [];
  for (const setting of new Set(options.sweeps?.flatMap(sweepSettings))) {
    const config = await configOf(options, setting).catch((error: unknown) => {
      if (!(error instanceof InputError)) throw error;
      throw new InputError(error.message.replaceAll("--set:", "--sweep:"));
    });
    const method = setting.startsWith("train.algorithm=") ? config.train.algorithm : OURS;
    planned.push({ ...planRow(method, config, dataset), setting });
  }
  return planned;
}

async function externalRankers(
  options: CompareOptions,
  config: Config,
  dataset: Dataset,
): Promise<PlannedRow[]> {
  const planned: PlannedRow[] = [];
  for (const given of options.predictions ?? []) {
    const [, name, path] = /^([^=/\\]+)=(.+)$/s.exec(given) ?? [given, parse(given).name, given];
    const { allowMissing, log: warn } = options;
    const reading = { allowMissing, warn, encoding: config.data.encoding, encodingFlag: "data.encoding" };
    const predictions = await readPredictions(path, dataset.test, reading);
    planned.push({ method: name, config, predict: () => Promise.resolve({ predictions }) });
  }
  return planned;
}

function referenceAmong(names: readonly string[], against: string | undefined): string {
  const repeated = names.find((name, index) => names.indexOf(name) < index);
  if (repeated !== undefined) {
    throw new InputError(
      `--predictions: two rows would be called ${quote(repeated)}. Name one with NAME=FILE.`,
    );
  }
  const reference = against ?? (names.includes(OURS) ? OURS : names.at(-1));
  if (reference === undefined) {
    throw new InputError("--methods names no method. Name one, or leave the option out.");
  }
  if (names.includes(reference)) return reference;
  throw new InputError(
    `--against: ${quote(reference)} is not among the methods that run.${didYouMean(reference, names)}`,
  );
}
