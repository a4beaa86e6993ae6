/** What a custom reward is made of: a `Reward` in the coordinator, which asks a `Responder` in an actor. */
import type { Example } from "../ranking/example.ts";
import type { Advantages, Rewards } from "../ranking/method.ts";
import type { Metrics } from "../ranking/metrics.ts";
import type { Phase } from "../ranking/names.ts";

/** One completion, as a reward sees it. */
export interface RewardInput {
  readonly example: Example;
  /** The whole completion. */
  readonly text: string;
  /** Each block as written: ids, with repeats, and the text of names that are not in the pool. */
  readonly slate: readonly string[];
  readonly rank: readonly string[];
  /** What the phase would earn without the custom reward, penalties included. */
  readonly builtIn: number;
}

export interface Earned {
  readonly reward: number;
  /** Figures that reports show beside the reward, by name. */
  readonly measures?: Metrics;
}

export interface Reward {
  /** The phases that it scores. The others keep their built-in reward. */
  readonly phases: readonly Phase[];
  /** Called only if the completion has the phase's block. `purpose` is for `Client.ask`. */
  earn(phase: Phase, input: RewardInput, purpose: string): Promise<Earned>;
  /** A group's advantages, in place of the method's. */
  readonly advantages?: (group: readonly Rewards[]) => Promise<Advantages[]>;
}

/**
 * Does the work that may cost money, fail or hang. A reply is stored as JSON. An error is retried, after the
 * `Retry-After` of its `headers` if it has one.
 */
export interface Responder<Request, Reply> {
  /** Runs in each new process. An InputError ends the command. */
  start?(): Promise<void>;
  respond(request: Request): Promise<Reply>;
}

/** Where the actor finds a `Responder`'s class. */
export interface ResponderSpec {
  /** Names the reward in messages, such as "reward.module". */
  readonly label: string;
  /** The URL of the module that exports the class, the export's name, and its constructor's arguments. */
  readonly module: string;
  readonly name: string;
  readonly args: readonly unknown[];
  /** All that a reply depends on besides its request. */
  readonly fingerprint: string;
}

export interface AskOptions {
  /** What the call is counted under. */
  readonly purpose: string;
  /** Requests with the same key share one reply. Default: the request as JSON. */
  readonly key?: string;
}

export interface Client<Request, Reply> {
  /** @throws RewardError if the call still fails after its retries. */
  ask(request: Request, options: AskOptions): Promise<Reply>;
}

/** Starts a responder's actor, which ends with the run. */
export type Connect = <Request, Reply>(spec: ResponderSpec) => Promise<Client<Request, Reply>>;
