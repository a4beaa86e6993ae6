import { type Command, InvalidArgumentError } from "commander";
import { once } from "node:events";
import { interruption } from "../../base/abort.ts";
import { InputError, messageOf } from "../../base/errors.ts";
import { printable } from "../../base/text.ts";
import { findToken } from "../../coordinator/cluster/token.ts";
import type { LogFlags } from "../../data/user_log.ts";
import type { TlsFiles } from "../../runtime/network.ts";
import { type RankServer, type ServerOptions, startServer } from "../../serving/server.ts";
import {
  backendOption,
  deviceOption,
  logFlagsIn,
  logOptions,
  precisionOption,
  repeatable,
  wholeNumber,
} from "../options.ts";

interface Options extends Omit<ServerOptions, "token" | "tls" | "drainMs" | "log">, LogFlags {
  readonly log?: string;
  readonly model: string;
  readonly tokenFile?: string;
  readonly tlsCert?: string;
  readonly tlsKey?: string;
  readonly grace: number;
}

export function define(command: Command): void {
  command
    .requiredOption("--model <dir>", "a run's model folder, or a Hugging Face folder; SIGHUP loads it again")
    .option("--log <file>", 'for a recommender: the log whose users a request may name in "user"')
    .option("--host <address>", "where to listen; beyond loopback, a token is needed", "127.0.0.1")
    .option("--port <n>", "the HTTP port; 0 takes a free one", port, 8080)
    .option("--grpc-port <n>", "the gRPC port (default: the next one, or a free one with --port 0)", port)
    .option(
      "--token-file <file>",
      "holds the token that clients must send (default: the variable FGRPO_TOKEN)",
    )
    .option("--tls-cert <file>", "use TLS, with this PEM certificate")
    .option("--tls-key <file>", "the certificate's private key")
    .option("--max-batch <n>", "requests in a batch (default: what suits the model)", wholeNumber)
    .option("--max-queue <n>", "requests that may wait; more are rejected", wholeNumber, 1024)
    .option("--grace <seconds>", "how long a stop waits for requests under way", wholeNumber, 30)
    .addOption(backendOption())
    .addOption(deviceOption())
    .addOption(precisionOption())
    .option("--threads <n>", "threads on the cpu back end (default: one a core)", wholeNumber)
    .optionsGroup("A recommender's log, where it differs from the one that was prepared:")
    .addOption(repeatable("--where <COLUMN=A,B>", "keep only these rows, as `prepare --where` does"));
  logOptions(command).action(run);
}

async function run(options: Options): Promise<void> {
  const starting = startServer(options.model, {
    ...options,
    log: logOf(options),
    token: await findToken(options.tokenFile),
    tls: tlsOf(options),
    drainMs: options.grace * 1000,
  });
  // Before the model is loaded, since the signal would otherwise end the process.
  Deno.addSignalListener("SIGHUP", () => starting.then(reload, () => {}));
  await using server = await starting;
  using interrupt = interruption();
  console.log(`HTTP  ${server.http}\ngRPC  ${server.grpc}`);
  await Promise.race([once(interrupt.signal, "abort"), once(server.died, "abort")]);
  server.died.throwIfAborted();
  console.error("Stopping, once the requests under way are answered.");
}

async function reload(server: RankServer): Promise<void> {
  const outcome = await server.reload().then(
    ({ path }) => `Now serving ${path}.`,
    (error) => `The new model cannot be loaded, so the old one stays. ${messageOf(error)}`,
  );
  console.error(printable(outcome));
}

function port(text: string): number {
  if (/^\d{1,5}$/.test(text) && Number(text) <= 65535) return Number(text);
  throw new InvalidArgumentError("It must be a whole number from 0 to 65535.");
}

function logOf(options: Options): ServerOptions["log"] {
  const flags = logFlagsIn(options);
  if (options.log !== undefined) return { path: options.log, flags };
  if (Object.values(flags).every((value) => value === undefined)) return undefined;
  throw new InputError("--items, --where and the other options of a log need --log.");
}

function tlsOf({ tlsCert: cert, tlsKey: key }: Options): TlsFiles | undefined {
  if (cert !== undefined && key !== undefined) return { cert, key };
  if (cert === key) return undefined;
  throw new InputError("--tls-cert and --tls-key go together. Give both, or neither.");
}
