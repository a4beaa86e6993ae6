/** Typed actors in processes, over NATS and JetStream. See docs/library.md. */
export { actorClass } from "./actor_class.ts";
export { type Handle, withOptions } from "./calls/handle.ts";
export { checksumOf } from "./checksum.ts";
export { Cluster, type Ref } from "./cluster.ts";
export { actorContext, callSignal } from "./context.ts";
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
export { type NatsServer, startNats } from "./nats/server.ts";
export { checkPortFree, generateToken, isLoopback, type TlsFiles } from "./network.ts";
export type { ClusterOptions, PoolOptions, SpawnOptions } from "./options.ts";
export type { Pool } from "./pool/pool.ts";
export type { ActorInfo } from "./registry.ts";
export type { ActorEvent } from "./supervisor.ts";
