import { join, resolve } from "node:path";
import { unlessAborted } from "../../base/abort.ts";
import { InputError } from "../../base/errors.ts";
import { Child } from "../child.ts";
import { linesOf } from "../lines.ts";
import {
  checkPortFree,
  checkToken,
  generateToken,
  hostOf,
  localAddress,
  readKeyPair,
  type TlsFiles,
} from "../network.ts";
import { sleep, within } from "../time.ts";
import type { NatsAddress } from "./address.ts";
import { natsServerPath } from "./binary.ts";
import { DEAD_AFTER_MS } from "./link.ts";

export interface NatsOptions {
  /** Default: 127.0.0.1. */
  host?: string;
  /** Default: 0, a free one. */
  port?: number;
  /** Default: a generated one. */
  token?: string;
  tls?: TlsFiles;
  /** How long the server may be silent before it is replaced. Default: 10,000. */
  deadAfterMs?: number;
  onRestart?(cause: string): void;
}

const START_TIMEOUT_MS = 30_000;
/** The default of 2 is too short for a client on a busy host. */
const HANDSHAKE_SECONDS = 10;
const RESTART_PAUSE_MS = 500;
/** Failed probes are counted, not timed, so that a launcher that was frozen itself does not blame the server. */
const PROBES_UNTIL_DEAD = 4;
const PROBE_TURNS = 10;

/** Starts a NATS server with JetStream. It is restarted on the same port when it dies or freezes. */
export function startNats(options: NatsOptions = {}): Promise<NatsServer> {
  return NatsServer.start(options);
}

export class NatsServer implements AsyncDisposable {
  readonly #host: string;
  readonly #token: string;
  readonly #closing = new AbortController();
  #port: number;
  #child?: Child;
  #supervision?: Promise<void>;

  private constructor(
    private readonly program: string,
    private readonly folder: string,
    private readonly options: Omit<NatsOptions, "token">,
    token: string,
  ) {
    this.#host = options.host ?? "127.0.0.1";
    this.#port = options.port ?? 0;
    this.#token = token;
  }

  static async start({ token = generateToken(), ...options }: NatsOptions): Promise<NatsServer> {
    checkToken(token);
    checkPortFree(options.host ?? "127.0.0.1", options.port ?? 0);
    const program = await natsServerPath();
    const server = new NatsServer(program, Deno.makeTempDirSync({ prefix: "fgrpo-store-" }), options, token);
    await server.#launch().catch(async (error) => {
      await server[Symbol.asyncDispose]();
      throw error;
    });
    server.#supervision = server.#supervise();
    return server;
  }

  get address(): NatsAddress {
    const { tls } = this.options;
    const servers = [`nats://${localAddress(this.#host, this.#port)}`];
    return { servers, token: this.#token, ...(tls && { tls: { ca: tls.ca && resolve(tls.ca) } }) };
  }

  get port(): number {
    return this.#port;
  }

  /** Of the current process. */
  get pid(): number {
    return this.#child!.process.pid;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    if (this.#closing.signal.aborted) return;
    this.#closing.abort();
    this.#child?.kill();
    await this.#supervision;
    await this.#child?.exited;
    await Deno.remove(this.folder, { recursive: true }).catch(() => {});
  }

  /** The token goes into a file that only this user can read, since anyone can read a command line. */
  #writeConfig(): string {
    const write = (name: string, text: string): string => {
      Deno.mkdirSync(this.folder, { recursive: true, mode: 0o700 });
      Deno.writeTextFileSync(join(this.folder, name), text, { mode: 0o600 });
      return join(this.folder, name);
    };
    // The server reads only plain PEM, so it gets clean copies.
    const pem = this.options.tls && readKeyPair(this.options.tls);
    const config = {
      host: this.#host,
      port: this.#port || -1,
      authorization: { token: this.#token, timeout: HANDSHAKE_SECONDS },
      jetstream: { store_dir: this.folder },
      tls: pem &&
        {
          cert_file: write("cert.pem", pem.cert),
          key_file: write("key.pem", pem.key),
          timeout: HANDSHAKE_SECONDS,
        },
    };
    return write("server.conf", JSON.stringify(config, null, 2));
  }

  async #launch(): Promise<void> {
    const args = ["--config", this.#writeConfig()];
    const child = new Child(this.program, {
      args,
      stdin: "null",
      stdout: "null",
      stderr: "piped",
      scratch: this.folder,
    });
    this.#child = child;
    const timeoutMs = this.#supervision ? 3 * this.#deadAfterMs : START_TIMEOUT_MS;
    const started = await within(timeoutMs, readStartLog(child.process.stderr)) ?? "it did not get ready";
    if (typeof started === "number") return void (this.#port = started);
    child.kill();
    await child.exited;
    const Failure = /address already in use/.test(started) ? InputError : Error;
    throw new Failure(`The NATS server did not start: ${started.replaceAll(this.#token, "…")}`);
  }

  get #deadAfterMs(): number {
    return this.options.deadAfterMs ?? DEAD_AFTER_MS;
  }

  async #supervise(): Promise<void> {
    const { signal } = this.#closing;
    while (true) {
      const cause = await this.#watch(this.#child!);
      if (signal.aborted) return;
      this.options.onRestart?.(`the NATS server ${cause}`);
      while (!signal.aborted && !await this.#launch().then(() => true, () => false)) {
        await sleep(RESTART_PAUSE_MS, undefined, { signal }).catch(() => {});
      }
    }
  }

  /** Waits for the server to exit, and returns the cause. Kills it if it stops answering. */
  async #watch(child: Child): Promise<string> {
    const period = this.#deadAfterMs / PROBES_UNTIL_DEAD;
    const host = hostOf(this.address.servers[0]);
    const ended = new AbortController();
    let misses = 0;
    const probing = (async (): Promise<void> => {
      while (misses < PROBES_UNTIL_DEAD) {
        const expired = new AbortController();
        const pause = sleepInTurns(period, ended.signal).finally(() => expired.abort());
        const [greeted] = await Promise.all([greets(host, this.#port, expired.signal), pause]);
        misses = greeted ? 0 : misses + 1;
      }
      child.kill();
    })().catch(() => {});
    const how = await child.exited;
    ended.abort();
    await probing;
    return misses >= PROBES_UNTIL_DEAD ? "stopped answering" : how;
  }
}

/** The port once the server is ready, or the log's last line. The log is read to its end, so that its pipe never fills. */
function readStartLog(log: ReadableStream<Uint8Array>): Promise<number | string> {
  const started = Promise.withResolvers<number | string>();
  (async (): Promise<void> => {
    let port = 0;
    let last = "it exited with an empty log";
    for await (const line of linesOf(log)) {
      port = Number(/Listening for client connections on .*:(\d+)/.exec(line)?.[1] ?? port);
      if (line.includes("Server is ready")) started.resolve(port);
      last = line || last;
    }
    started.resolve(last);
  })().catch(started.reject);
  return started.promise;
}

/** Sleeps over several turns of the event loop, so that a probe can finish even while the launcher is busy. */
async function sleepInTurns(ms: number, signal: AbortSignal): Promise<void> {
  for (let turn = 0; turn < PROBE_TURNS; turn++) await sleep(ms / PROBE_TURNS, undefined, { signal });
}

/** The kernel accepts connections for a frozen server too, so only its greeting shows that it runs. */
async function greets(hostname: string, port: number, signal: AbortSignal): Promise<boolean> {
  try {
    using connection = await Deno.connect({ hostname, port, signal });
    return Boolean(await unlessAborted(connection.read(new Uint8Array(4096)), signal));
  } catch {
    return false;
  }
}
