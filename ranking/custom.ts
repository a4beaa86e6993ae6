import { pathToFileURL } from "node:url";
import { InputError, messageOf } from "../base/errors.ts";
import type { Candidate, Example } from "./example.ts";
import type { Phase } from "./names.ts";

/** What a custom reward is given. */
export interface RewardInput {
  /** The extra fields of the example and of each candidate stand beside ours, and again under `fields`. */
  readonly example: Example;
  /** The whole completion. */
  readonly text: string;
  /** Each block as written: ids, with repeats, and the text of names that are not in the pool. */
  readonly slate: readonly string[];
  readonly rank: readonly string[];
  /** What the phase would earn without the module, penalties included. */
  readonly builtIn: number;
}

/** Scores one phase of a completion that has that phase's block. */
export type RewardFunction = (input: RewardInput) => number | Promise<number>;

/** Picks a slate's ids from a pool that is in the warm start's order of preference, with its scores. */
export type Heuristic = (
  pool: readonly (Candidate & { readonly score: number })[],
  example: Example,
) => readonly string[];

/** The exports of the module that `reward.module` names. */
export type RewardModule = Partial<Record<Phase, RewardFunction>> & {
  readonly heuristics?: readonly Heuristic[];
};

/** Larger rewards would overflow the learner's 32-bit arithmetic once they are squared. */
const MAX_REWARD = 1e9;
const TIMEOUT_SECONDS = 60;

/** @throws InputError if the module does not load, or exports neither function. */
export async function loadRewardModule(path: string): Promise<RewardModule> {
  const module = await import(pathToFileURL(path).href).catch((error: unknown) => {
    throw new InputError(`reward.module: cannot load ${path}: ${messageOf(error)}`);
  });
  const { slate, rank, heuristics }: Record<string, unknown> = { ...module.default, ...module };
  const exported = [slate, rank].filter((value) => value !== undefined);
  if (exported.length === 0 || exported.some((value) => typeof value !== "function")) {
    throw new InputError(`reward.module: ${path} must export a function named "slate", "rank", or both.`);
  }
  const isList = Array.isArray(heuristics) && heuristics.length > 0 &&
    heuristics.every((one) => typeof one === "function");
  return { slate, rank, ...(isList && { heuristics }) } as RewardModule;
}

/** The example as a custom reward sees it: as it was written, without what the policy made of it. */
export function forReward(example: Example): Example {
  const candidates = example.candidates.map(({ encoding: _, ...candidate }) => ({
    ...candidate.fields,
    ...candidate,
  }));
  return { ...example.fields, ...example, candidates };
}

/** The reward, or the reason why there is none. */
export async function attempt(reward: RewardFunction, input: RewardInput): Promise<number | Error> {
  const late = Promise.withResolvers<never>();
  const timer = setTimeout(
    () => late.reject(`gave no answer in ${TIMEOUT_SECONDS} s`),
    TIMEOUT_SECONDS * 1000,
  );
  try {
    const value: unknown = await Promise.race([reward(input), late.promise]);
    if (typeof value === "number" && Math.abs(value) <= MAX_REWARD) return value;
    return new Error(
      `returned ${typeof value === "number" ? value : typeof value}, not a number within ±1e9`,
    );
  } catch (error) {
    return new Error(messageOf(error));
  } finally {
    clearTimeout(timer);
  }
}
