import { ActorServer } from "./actor_server.ts";
import type { Executor } from "./calls/executor.ts";
import { ActorDiedError } from "./errors.ts";
import { type Identity, recordOf } from "./record.ts";
import type { Registry } from "./registry.ts";
import { GRACE_MS } from "./supervisor.ts";
import type { Transport } from "./transport.ts";

/** An actor that lives in this process, and so ends with it and never restarts. */
export class LocalActor {
  readonly #end = Promise.withResolvers<ActorDiedError>();
  readonly ended: Promise<ActorDiedError> = this.#end.promise;
  readonly #server: ActorServer;

  constructor(
    private readonly identity: Identity,
    transport: Transport,
    private readonly registry: Registry,
    private readonly claim: Disposable,
  ) {
    this.#server = new ActorServer(identity, transport);
  }

  serve(executor: Executor, concurrency: number): void {
    this.#server.serve(executor, concurrency);
    this.registry.announce(this.#server.record);
  }

  async stop(graceMs: number = GRACE_MS): Promise<void> {
    await this.#server.leave(graceMs);
    this.registry.announce(recordOf({ ...this.identity, state: "stopped" }));
    this.claim[Symbol.dispose]();
    this.#end.resolve(new ActorDiedError(`The actor ${this.identity.name} was stopped.`));
  }

  kill(): void {
    this.stop(0);
  }
}
