import type { Executor } from "./calls/executor.ts";
import { ActorDiedError } from "./errors.ts";
import { Presence } from "./presence.ts";
import { type Identity, recordOf } from "./record.ts";
import type { Registry } from "./registry.ts";
import { GRACE_MS } from "./supervisor.ts";
import type { Post } from "./transport.ts";

/** An actor that lives in this process, and so ends with it and never restarts. */
export class Guest {
  readonly #end = Promise.withResolvers<ActorDiedError>();
  readonly ended: Promise<ActorDiedError> = this.#end.promise;
  readonly #presence: Presence;

  constructor(
    private readonly identity: Identity,
    post: Post,
    private readonly registry: Registry,
    private readonly claim: Disposable,
  ) {
    this.#presence = new Presence(identity, post);
  }

  serve(executor: Executor, concurrency: number): void {
    this.#presence.serve(executor, concurrency);
    this.registry.announce(this.#presence.record);
  }

  async stop(graceMs: number = GRACE_MS): Promise<void> {
    await this.#presence.leave(graceMs);
    this.registry.announce(recordOf({ ...this.identity, state: "stopped" }));
    this.claim[Symbol.dispose]();
    this.#end.resolve(new ActorDiedError(`The actor ${this.identity.name} was stopped.`));
  }

  kill(): void {
    this.stop(0);
  }
}
