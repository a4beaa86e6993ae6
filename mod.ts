/**
 * fgrpo as a library: train a ranker, rank with it, and run actors of your own. See docs/library.md.
 * These exports are stable. Every other module may change.
 * @module
 */
export { InputError } from "./base/errors.ts";
export { RunStoppedError, type TrainResult } from "./coordinator/train.ts";
export {
  type Candidate,
  type Example,
  loadRanker,
  type Ranker,
  type RankerOptions,
} from "./library/ranker.ts";
export { type Settings, train, type TrainOptions } from "./library/train.ts";
export type { Ranked } from "./serving/answer.ts";

export {
  actorClass,
  actorContext,
  ActorDiedError,
  ActorUnavailableError,
  callSignal,
  CallTimeoutError,
  Cluster,
  type ClusterOptions,
  type Handle,
  PlacementError,
  PoisonTaskError,
  type Pool,
  type PoolOptions,
  type Ref,
  RemoteError,
  type SpawnOptions,
  startNats,
  TooLargeError,
  withOptions,
} from "./runtime/mod.ts";
