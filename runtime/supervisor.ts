import { nuid } from "@nats-io/transport-node";
import { fileURLToPath } from "node:url";
import { messageOf } from "../base/errors.ts";
import { Child } from "./child.ts";
import { ActorDiedError } from "./errors.ts";
import { Events } from "./events.ts";
import { type Failure, fromFailure } from "./failure.ts";
import { GC_FLAG } from "./host/garbage.ts";
import { type ActorSpec, DISPOSE_MS } from "./host/messages.ts";
import type { Link } from "./nats/link.ts";
import { type Identity, recordOf } from "./record.ts";
import type { Registry } from "./registry.ts";
import { after } from "./time.ts";

export interface ActorEvent {
  actor: string;
  kind: "restarting" | "dead";
  /** Completes a sentence about the actor, such as "was killed by SIGKILL". */
  cause: string;
}

/** How to run an actor, and for how long to keep it running. */
export interface SupervisorOptions {
  identity: Omit<Identity, "instance" | "restarts">;
  actor: Omit<ActorSpec, "link" | "identity">;
  env: Record<string, string>;
  denoConfig?: string;
  maxRestarts: number;
  onEvent?(event: ActorEvent): void;
}

interface Exit {
  pid: number;
  cause: string;
  wasAlive: boolean;
  failure?: Failure;
}

const HOST = new URL("./host/main.ts", import.meta.url);
const OWN_CONFIG = new URL("../deno.json", import.meta.url);
export const GRACE_MS = 30_000;
/** An actor that cannot get through its start this many times in a row is dead, whatever restarts it has left. */
const MOST_FAILED_STARTS = 10;
/** Before its first heartbeat a process has to load, which takes long on a busy host. */
const LOADING_MS = 10_000;
const FINAL_FLUSH_MS = 250;

/** Runs an actor's process on this host, and starts another when it dies or freezes. */
export class Supervisor {
  /** Resolves when the actor first takes calls. */
  readonly ready: Promise<void>;
  /** Resolves when its last process has ended. */
  readonly ended: Promise<ActorDiedError>;
  death?: ActorDiedError;
  stopping = false;
  readonly #readiness = Promise.withResolvers<void>();
  readonly #interruptions = new Events();
  /** What the actor threw instead of starting. */
  #failure?: Error;
  #process?: { child: Child; input: WritableStreamDefaultWriter<Uint8Array> };

  /** `reservations` are held until the actor has ended. */
  constructor(
    private readonly options: SupervisorOptions,
    private readonly link: Link,
    private readonly registry: Registry,
    reservations: Disposable,
  ) {
    this.ready = this.#readiness.promise;
    this.ready.catch(() => {});
    this.ended = this.#supervise().then((message) => {
      reservations[Symbol.dispose]();
      this.death = new ActorDiedError(message);
      this.#readiness.reject(this.#failure ?? this.death);
      return this.death;
    });
  }

  /** Lets the actor finish its work for up to `graceMs`, and ends it for good. */
  async stop(graceMs: number = GRACE_MS): Promise<void> {
    this.stopping = true;
    this.#interruptions.emit();
    this.#writeLine(String(graceMs));
    using _deadline = after(graceMs + DISPOSE_MS, () => this.kill());
    await this.ended;
  }

  /** Ends the current process at once, as a crash would. */
  kill(): void {
    this.#process?.child.kill();
  }

  async #supervise(): Promise<string> {
    const { identity: { name }, maxRestarts, onEvent } = this.options;
    let everAlive = false;
    for (let restarts = 0, failedStarts = 0;; restarts++) {
      const identity = { ...this.options.identity, restarts, instance: nuid.next() };
      const { pid, cause, wasAlive, failure } = this.stopping
        ? notStarted("was stopped")
        : await this.#run(identity);
      everAlive ||= wasAlive;
      failedStarts = wasAlive ? 0 : failedStarts + 1;
      const neverStarted = failure && !everAlive;
      const final = neverStarted || restarts >= maxRestarts || failedStarts >= MOST_FAILED_STARTS;
      const state = this.stopping ? "stopped" : final ? "dead" : "restarting";
      this.registry.announce(recordOf({ ...identity, pid, state, cause }));
      if (state === "stopped") return `The actor ${name} was stopped.`;
      if (neverStarted) this.#failure = fromFailure(failure);
      else onEvent?.({ actor: name, kind: state, cause });
      if (final) return `The actor ${name} is dead: it ${cause}.`;
      if (failedStarts > 0 && !this.stopping) {
        await this.#interruptions.next(Math.min(2000, 25 * 2 ** failedStarts));
      }
    }
  }

  /** One process, from its launch to its end. */
  async #run(identity: Identity): Promise<Exit> {
    const { link, registry } = this;
    let child: Child;
    try {
      child = this.#launch(identity);
    } catch (error) {
      return notStarted(`could not be launched: ${messageOf(error)}`);
    }
    const { pid } = child.process;
    registry.announce(recordOf({ ...identity, pid, state: "launched" }));
    let wasAlive = false;
    let froze = false;
    using _changes = registry.changes.on(({ instance, state }) => {
      if (instance !== identity.instance || state !== "alive") return;
      wasAlive = true;
      this.#readiness.resolve();
    });
    using _beats = link.beats.on(() => {
      const loading = registry.get(identity.name)?.state === "launched";
      if (registry.silence(identity.name) <= link.settings.deadAfterMs + (loading ? LOADING_MS : 0)) return;
      froze = true;
      child.kill();
    });
    const how = await child.exited;
    await this.#process?.input.close().catch(() => {});
    this.#process = undefined;
    if (!this.stopping) await link.flush(FINAL_FLUSH_MS);
    const failure = registry.get(identity.name)?.failure;
    const cause = failure ? `failed: ${failure.message}` : froze ? "stopped answering" : how;
    return { pid, cause, wasAlive, failure };
  }

  #launch(identity: Identity): Child {
    const { actor, env, denoConfig = fileURLToPath(OWN_CONFIG) } = this.options;
    const child = new Child(Deno.execPath(), {
      // The name is there for people who list processes.
      args: ["run", "--allow-all", "--quiet", GC_FLAG, "--config", denoConfig, HOST.href, identity.name],
      env,
      stdin: "piped",
    });
    this.#process = { child, input: child.process.stdin.getWriter() };
    this.#writeLine(JSON.stringify({ ...actor, link: this.link.settings, identity } satisfies ActorSpec));
    return child;
  }

  /** A process that cannot be written to has ended, and `exited` says how. */
  #writeLine(line: string): void {
    this.#process?.input.write(new TextEncoder().encode(`${line}\n`)).catch(() => {});
  }
}

function notStarted(cause: string): Exit {
  return { pid: 0, cause, wasAlive: false };
}
