import {
  connect,
  type Msg,
  type NatsConnection,
  type NodeConnectionOptions,
  nuid,
  TimeoutError,
} from "@nats-io/transport-node";
import { messageOf } from "../../base/errors.ts";
import { checkCount, checkName } from "../checks.ts";
import { Events } from "../events.ts";
import { within } from "../time.ts";
import { accessOptions, explainRefusal, type NatsAddress } from "./address.ts";
import { dropSocket } from "./sockets.ts";

/** All that a process needs to join a cluster. */
export interface LinkSettings {
  address: NatsAddress;
  namespace: string;
  deadAfterMs: number;
}

export const DEAD_AFTER_MS = 10_000;
const LONGEST_BEAT_MS = 500;
const LARGEST_PIECE = 512 * 1024;
/** Room in a NATS message for the envelope around a piece. */
const ENVELOPE_BYTES = 1024;
/** A first connection that times out may only have met a busy host. */
const FIRST_ATTEMPTS = 3;
const CLOSE_TIMEOUT_MS = 500;

/** A connection to NATS that reconnects for ever, with the clock that heartbeat time-outs are measured on. */
export class Link implements AsyncDisposable {
  readonly id: string = nuid.next();
  /** Fires regularly, but only while the server answers. */
  readonly beats: Events = new Events();
  /** Messages sent around a reconnection may have been lost. */
  readonly reconnections: Events = new Events();
  readonly beatMs: number;
  /** The most bytes to put in one message. */
  readonly pieceBytes: number;
  readonly #timer: ReturnType<typeof setInterval>;
  #clock = 0;
  #awaitingPong = false;
  #connected = true;

  private constructor(readonly nats: NatsConnection, readonly settings: LinkSettings) {
    this.beatMs = Math.min(LONGEST_BEAT_MS, settings.deadAfterMs / 8);
    this.pieceBytes = Math.min(LARGEST_PIECE, nats.info!.max_payload - ENVELOPE_BYTES);
    this.#timer = setInterval(() => this.#beat(), this.beatMs);
    this.#followStatus();
  }

  /** With `waitForServer`, waits for a server that is down instead of failing. */
  static async open(settings: LinkSettings, { waitForServer = false } = {}): Promise<Link> {
    checkName("The namespace", settings.namespace);
    checkCount("deadAfterMs", settings.deadAfterMs, 200, 86_400_000);
    const options = {
      ...accessOptions(settings.address),
      ...timingOptions(settings.deadAfterMs),
      waitOnFirstConnect: waitForServer,
    };
    for (let attempt = 1;; attempt++) {
      try {
        return new Link(await connect(options), settings);
      } catch (error) {
        if (error instanceof TimeoutError && attempt < FIRST_ATTEMPTS) continue;
        throw explainRefusal(error, settings.address);
      }
    }
  }

  /** Milliseconds for which this process has run and heard the server. It pauses during an outage of either. */
  get clock(): number {
    return this.#clock;
  }

  get connected(): boolean {
    return this.#connected && !this.closed;
  }

  get closed(): boolean {
    return this.nats.isClosed();
  }

  subject(...parts: readonly (string | number)[]): string {
    return [this.settings.namespace, ...parts].join(".");
  }

  /** A subject that nobody else has. */
  inbox(): string {
    return this.subject("inbox", nuid.next());
  }

  /** Sends at most once: whoever needs the message to arrive must notice that it did not. */
  publish(subject: string, data?: Uint8Array | string, reply?: string): void {
    if (this.connected) this.nats.publish(subject, data, { reply });
  }

  /** A message that `handle` cannot read is dropped. An exception would stop the client's reader. */
  listen(subject: string, handle: (message: Msg) => void): Disposable {
    const subscription = this.nats.subscribe(subject, {
      callback: (error, message) => {
        try {
          if (!error) handle(message);
        } catch (problem) {
          console.error(`warning: dropped a message on ${subject}: ${messageOf(problem)}`);
        }
      },
    });
    return { [Symbol.dispose]: () => subscription.unsubscribe() };
  }

  /** Whether the server confirms, within `timeoutMs`, that it has all that was sent so far. */
  async flush(timeoutMs: number = this.settings.deadAfterMs): Promise<boolean> {
    if (!this.connected) return false;
    return await within(timeoutMs, this.nats.flush().then(() => true, () => false)) ?? false;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    clearInterval(this.#timer);
    await this.flush(CLOSE_TIMEOUT_MS);
    await within(CLOSE_TIMEOUT_MS, this.nats.close());
  }

  async #beat(): Promise<void> {
    if (this.#awaitingPong || !this.connected) return;
    this.#awaitingPong = true;
    const answered = await this.flush();
    this.#awaitingPong = false;
    if (!answered) return;
    this.#clock += this.beatMs;
    this.beats.emit();
  }

  async #followStatus(): Promise<void> {
    for await (const { type } of this.nats.status()) {
      if (type === "staleConnection") dropSocket(this.nats);
      if (type === "disconnect") this.#connected = false;
      if (type !== "reconnect") continue;
      this.#connected = true;
      this.reconnections.emit();
    }
  }
}

function timingOptions(deadAfterMs: number): NodeConnectionOptions {
  return {
    // Noticing a frozen node and trying it once more must take less than `deadAfterMs`, or actors get the blame.
    pingInterval: Math.ceil(deadAfterMs / 6),
    maxPingOut: 2,
    timeout: Math.max(deadAfterMs / 4, 2000),
    maxReconnectAttempts: -1,
    reconnectTimeWait: 100,
    reconnectJitterTLS: 100,
    ignoreAuthErrorAbort: true,
    noAsyncTraces: true,
  };
}
