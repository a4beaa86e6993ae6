import { InputError } from "../base/errors.ts";
import { mapValues, range } from "../base/lists.ts";
import { quote } from "../base/text.ts";
import { type Example, userOf } from "../ranking/example.ts";
import { measure, type Prediction } from "../ranking/metrics.ts";
import { Bootstrap, type Estimate, meanOf, type Observations } from "./bootstrap.ts";

/** What the bootstrap draws: single examples, or all of a user's at once, since those are alike. */
export type Unit = "examples" | "users";

/** A method's output for one seed. */
export interface TrialResult {
  /** One for each test example. */
  readonly predictions: readonly Prediction[];
  /** The folder of its RL run, if it has one. */
  readonly run?: string;
  /** Whether validation preferred the weights that RL began with to all that it made. */
  readonly keptWarmStart?: boolean;
}

/** One row of the tables. */
export interface MethodResult {
  readonly method: string;
  /** The `KEY=VALUE` that a sweep set. */
  readonly setting?: string;
  /** One for each seed. */
  readonly trials: readonly TrialResult[];
}

export interface MetricResult extends Estimate {
  /** Each seed's mean, in the order of `Results.seeds`. */
  readonly seeds: readonly number[];
  /** This row minus the reference's. Missing where the reference has no such metric. */
  readonly difference?: Estimate;
}

export interface Row extends Omit<MethodResult, "trials"> {
  /** The folder of each seed's RL run. */
  readonly runs: readonly string[];
  /** The seeds for which validation kept the weights that RL began with, if there are any. */
  readonly keptWarmStart?: readonly number[];
  readonly metrics: Readonly<Record<string, MetricResult>>;
}

/** The best method on one metric, against the next. */
export interface Lead {
  readonly metric: string;
  readonly leader: string;
  readonly runnerUp: string;
  readonly difference: Estimate;
}

export interface Results {
  readonly version: number;
  /** Whether the data is the generated catalogue. */
  readonly generated: boolean;
  readonly examples: number;
  readonly seeds: readonly number[];
  readonly resample: Unit;
  /** The method that differences are taken from. */
  readonly reference: string;
  readonly rows: readonly Row[];
  readonly lead?: Lead;
}

/** Users, if the ids name several. */
export function unitIn(examples: readonly Example[]): Unit {
  const users = new Set(examples.map(({ id }) => userOf(id)));
  return users.size > 1 && !users.has(undefined) ? "users" : "examples";
}

/** Numbers each example's unit from 0. */
export function unitsOf(examples: readonly Example[], unit: Unit): number[] {
  if (unit === "examples") return range(examples.length);
  const users = new Map<string, number>();
  return examples.map(({ id }) => {
    const user = userOf(id);
    if (user === undefined) {
      throw new InputError(`--resample users needs ids of the form USER:NUMBER, not ${quote(id)}.`);
    }
    if (!users.has(user)) users.set(user, users.size);
    return users.get(user)!;
  });
}

/** Each method's metrics on `examples`, with intervals and differences from the `reference` method. */
export function tabulate(
  methods: readonly MethodResult[],
  examples: readonly Example[],
  reference: string,
  units: readonly number[],
  seeds: readonly number[] = range(methods[0].trials.length),
): Row[] {
  const bootstrap = new Bootstrap(seeds.length, units);
  const observed = methods.map((result) => observe(result, examples));
  const base = observed[methods.findIndex(({ method, setting }) => method === reference && !setting)];
  return methods.map(({ method, setting, trials }, index) => ({
    method,
    ...(setting && { setting }),
    runs: trials.flatMap(({ run }) => run ?? []),
    ...(trials.some((trial) => trial.keptWarmStart) &&
      { keptWarmStart: seeds.filter((_, at) => trials[at].keptWarmStart) }),
    metrics: mapValues(observed[index], (values, name) => ({
      ...bootstrap.estimate(values),
      seeds: values.map(meanOf),
      ...(base[name] && { difference: bootstrap.difference(values, base[name]) }),
    })),
  }));
}

/** A prediction that lacks a metric only where its example's labels leave that undefined. */
const WHOLE: Prediction = { ranking: [], slate: [], completed: [] };

/** The metrics that every prediction has, but for those that its example cannot have, as an unanswerable one has no recall. */
export function observe(
  { trials }: MethodResult,
  examples: readonly Example[],
): Record<string, Observations> {
  const measured = trials.map(({ predictions }) =>
    examples.map((example, i) => measure(example, predictions[i]))
  );
  const possible = examples.map((example) => measure(example, WHOLE));
  const needLabels = new Set(possible.flatMap(Object.keys));
  const names = [...new Set(measured[0].flatMap(Object.keys))].filter((name) =>
    measured.every((seed) =>
      seed.every((metrics, i) => name in metrics || (needLabels.has(name) && !(name in possible[i])))
    )
  );
  return Object.fromEntries(
    names.map((
      name,
    ) => [name, measured.map((seed) => Float64Array.from(seed, (metrics) => metrics[name] ?? NaN))]),
  );
}
