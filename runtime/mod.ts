/** Typed actors in processes, over NATS and JetStream. See docs/actors.md. */
export { type ActorClass, actorClass } from "./actor_class.ts";
export { type CallOptions, type Handle, withOptions } from "./calls/handle.ts";
export { checksumOf } from "./checksum.ts";
export { Cluster, type Ref } from "./cluster.ts";
export {
  type ActorContext,
  actorContext,
  callSignal,
  type Edition,
  type Receiver,
  type Stamp,
} from "./context.ts";
export {
  ActorDiedError,
  ActorUnavailableError,
  CallTimeoutError,
  PlacementError,
  PoisonTaskError,
  RemoteError,
  TooLargeError,
} from "./errors.ts";
export type { NatsAddress } from "./nats/address.ts";
export { type NatsOptions, type NatsServer, startNats } from "./nats/server.ts";
export { checkPortFree, generateToken, isLoopback, type TlsFiles, type TlsTrust } from "./network.ts";
export type { ActorOptions, ClusterOptions, PoolOptions, SpawnOptions } from "./options.ts";
export type { Pool } from "./pool/pool.ts";
export type { TaskOptions } from "./pool/submitter.ts";
export type { ActorInfo } from "./registry.ts";
export type { ActorEvent } from "./supervisor.ts";
