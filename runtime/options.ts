import type { Constructor } from "./actor_class.ts";
import type { Demand, Resources } from "./placement.ts";
import type { ActorEvent } from "./supervisor.ts";

export interface ClusterOptions {
  /** Keeps clusters on one NATS server apart. Default: "fgrpo". */
  namespace?: string;
  /** How long a process may send no heartbeat before it counts as frozen. Default: 10,000. */
  deadAfterMs?: number;
  resources?: Resources;
  /** Told when an actor of this process restarts or dies. */
  onEvent?(event: ActorEvent): void;
}

export interface ActorOptions {
  /** Unique in the namespace. Default: a generated one. */
  name?: string;
  /** A label for `Cluster.actors`. Default: the pool's name, or "actor". */
  role?: string;
  /** A pool to take tasks from, whichever host owns it. */
  pool?: string;
  /** How many calls may be under way at once. Default: 1. */
  concurrency?: number;
}

export interface SpawnOptions<Class extends Constructor> extends ActorOptions, Demand {
  /** For the constructor, at every start. */
  args?: ConstructorParameters<Class>;
  /** Added to this process's environment. */
  env?: Record<string, string>;
  /** How often the actor is started anew after it died or froze. Default: 0. */
  maxRestarts?: number;
  /** How often a call is sent again if the process ends before it answers. Default: 0. */
  maxRetries?: number;
  /** How long the process works on after a SIGTERM, which a scheduler may send to a whole job. Default: it ends at once. */
  sigtermGraceMs?: number;
  /** The `deno.json` that resolves the imports of the class and of fgrpo. Default: fgrpo's own. */
  denoConfig?: string;
}

/** Members are named `NAME-INDEX`, and restart without limit unless `maxRestarts` says otherwise. */
export interface PoolOptions<Class extends Constructor>
  extends Omit<SpawnOptions<Class>, "name" | "pool" | "maxRetries"> {
  name: string;
  size: number;
  /** How many members may die or freeze over a task before it fails with `PoisonTaskError`. Default: 5. */
  maxAttempts?: number;
  /** What differs between members. */
  member?(index: number): Pick<SpawnOptions<Class>, "args" | "env">;
}
