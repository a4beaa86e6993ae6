import { LearnerActor, RolloutActor } from "../../actors/classes.ts";
import type { Learner } from "../../actors/learner.ts";
import type { Rollout } from "../../actors/rollout.ts";
import type { ActorReport, RolloutSetup } from "../../actors/setup.ts";
import { InputError } from "../../base/errors.ts";
import { rollout as rolloutSchema } from "../../configs/schema/training.ts";
import type { ActorStatus } from "../../monitoring/events.ts";
import {
  type ActorEvent,
  type ActorInfo,
  Cluster,
  type ClusterOptions,
  type Handle,
  type NatsServer,
  type Pool,
  startNats,
} from "../../runtime/mod.ts";
import { Mutex } from "../../runtime/mutex.ts";
import type { Plan } from "../plan.ts";
import type { Journal } from "../report/journal.ts";
import { runId } from "../storage/identity.ts";
import { recordActors, type RunPaths } from "../storage/run_folder.ts";
import { addressOf } from "./access.ts";
import { dismissHosts, exposeAdmission, POOL } from "./admission.ts";
import { connectOutside } from "./outside_nats.ts";
import { learnerResources, rolloutResources } from "./resources.ts";

/** Slurm sends SIGTERM to every process of a job, and the learner then still has a checkpoint to write. */
const LAST_CHECKPOINT_MS = 300_000;

export interface Workers {
  readonly learner: Handle<Learner>;
  readonly pool: Pool<Rollout>;
}

/** The run's processes. They are restarted when they die, and all end with the fleet. */
export class Fleet implements AsyncDisposable {
  readonly #plan: Plan;
  readonly #paths: RunPaths;
  readonly #journal: Journal;
  readonly #owned = new AsyncDisposableStack();
  readonly #failure = new AbortController();
  readonly #scaling = new Mutex();
  readonly #crashes: CrashLimit;
  #nats?: NatsServer;
  #cluster?: Cluster;
  #workers?: Promise<Workers>;
  #size: number;

  constructor(plan: Plan, paths: RunPaths, journal: Journal) {
    this.#paths = paths;
    this.#plan = plan;
    this.#journal = journal;
    this.#crashes = new CrashLimit(plan.config.cluster.max_attempts);
    this.#size = plan.config.rollout.actors;
  }

  /** Aborts, with the cause, when restarts do not help. */
  get failure(): AbortSignal {
    return this.#failure.signal;
  }

  get natsPid(): number {
    return this.#nats?.pid ?? 0;
  }

  get natsServers(): string[] {
    const { config: { cluster }, access } = this.#plan;
    return cluster.nats ??
      [`${access.tls ? "tls" : "nats"}://${addressOf(access.advertised, this.#nats?.port ?? 0)}`];
  }

  /** Resolves once NATS answers. The actors are then starting, all at once. */
  async launch(): Promise<void> {
    const { config: { cluster: settings }, access: { token, tls } } = this.#plan;
    const deadAfterMs = settings.dead_after_seconds * 1000;
    if (!settings.nats) {
      const onRestart = (cause: string): void => this.#onCrash(cause);
      const { host, nats_port: port } = settings;
      this.#nats = this.#owned.use(await startNats({ host, port, token, tls, deadAfterMs, onRestart }));
    }
    const options: ClusterOptions = {
      namespace: settings.name,
      deadAfterMs,
      onEvent: ({ actor, kind, cause }) => this.#onCrash(`${actor} ${cause}`, actor, kind),
    };
    const servers = this.natsServers;
    const cluster = this.#cluster = this.#owned.use(
      this.#nats
        ? await Cluster.connect({ ...this.#nats.address, servers }, options)
        : await connectOutside({ servers, token, ca: settings.tls_ca }, options),
    );
    await exposeAdmission(cluster, this.#plan, () => this.workers());
    this.#workers = this.#spawn(cluster);
    // The error reaches whoever awaits `workers()`.
    this.#workers.catch(() => {});
  }

  /** @throws InputError if one of them cannot open its back end or its model. */
  workers(): Promise<Workers> {
    return this.#workers ?? Promise.reject(new Error("The run has not started its actors yet."));
  }

  /** Sets the number of rollout actors on this host. One that leaves first finishes its task. */
  async scale(actors: number): Promise<void> {
    const { maxValue, minValue } = rolloutSchema.shape.actors.unwrap();
    if (!rolloutSchema.shape.actors.safeParse(actors).success) {
      throw new InputError(
        `The number of rollout actors must be from ${minValue} to ${maxValue}, not ${actors}.`,
      );
    }
    await this.#scaling.run(async () => {
      const { pool } = await this.workers();
      if (actors !== this.#size) {
        this.#journal.notice(`Scaling from ${this.#size} to ${actors} rollout actors.`);
        this.#size = actors;
        await recordActors(this.#paths, actors);
      }
      await pool.scale(actors);
    });
  }

  /** Follows an edit of a config file. That may be only the record of a {@link scale}. */
  async follow(actors: number): Promise<void> {
    if (actors !== this.#size) await this.scale(actors);
  }

  actors(): ActorStatus[] {
    const working = this.#cluster?.actors().filter(({ role }) => role === "learner" || role === POOL) ?? [];
    return working.map(statusOf);
  }

  /** Tells the hosts that joined that the run is over. Until then, they wait for it to be resumed. */
  async dismissHosts(): Promise<void> {
    if (this.#cluster) await dismissHosts(this.#cluster);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#owned.disposeAsync();
  }

  async #spawn(cluster: Cluster): Promise<Workers> {
    const paths = this.#paths;
    const { config, spec, identity, access: { token, tls, credentials } } = this.#plan;
    const { compute, env, warning } = learnerResources(config);
    const warnings = new Set([warning, rolloutResources(config, 0, 1).warning]);
    const listen = { host: config.cluster.host, port: config.cluster.learner_port, token, tls };
    const [learner, pool] = await Promise.all([
      cluster.spawn(LearnerActor, {
        name: "learner",
        role: "learner",
        args: [{ spec, compute, listen, weightsDir: paths.weights, keptDir: paths.kept }],
        env,
        maxRestarts: Infinity,
        sigtermGraceMs: LAST_CHECKPOINT_MS,
      }),
      cluster.pool(RolloutActor, {
        name: POOL,
        size: this.#size,
        maxAttempts: config.cluster.max_attempts,
        member: (index): { args: [RolloutSetup]; env: Record<string, string> } => {
          const { compute, env } = rolloutResources(config, index, this.#size);
          return { args: [{ run: runId(identity), spec, compute, credentials }], env };
        },
      }),
    ]);
    for (const warning of warnings) if (warning) this.#journal.notice(warning);
    return { learner, pool };
  }

  #onCrash(cause: string, name: string = "NATS", kind: ActorEvent["kind"] = "restarting"): void {
    const { stage, step } = this.#journal.current;
    const error = this.#crashes.count(name, `after ${stage} step ${step}`, cause);
    if (error) return this.#failure.abort(error);
    const outlook = kind === "dead" ? "it does not start any more" : "restarting it";
    this.#journal.notice(`warning: ${cause}; ${outlook}.`);
  }
}

function statusOf({ name, role, host, pid, state, restarts, report }: ActorInfo): ActorStatus {
  const { backend = "", device = "", weightsVersion = 0, weightsChecksum = "" }: ActorReport = report;
  return { name, role, host, pid, state, restarts, backend, device, weightsVersion, weightsChecksum };
}

/** Counts each process's crashes at one step. Many at the same step mean that the work causes them, not chance. */
export class CrashLimit {
  readonly #counts = new Map<string, number>();

  constructor(private readonly limit: number) {}

  /** Counts a crash, and gives the error that should stop the run if it was one too many. */
  count(actor: string, place: string, cause: string): Error | undefined {
    const key = `${actor} ${place}`;
    const deaths = (this.#counts.get(key) ?? 0) + 1;
    this.#counts.set(key, deaths);
    return deaths > this.limit
      ? new Error(`${actor} died ${deaths} times ${place}. The last time, ${cause}.`)
      : undefined;
  }
}
