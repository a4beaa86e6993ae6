import { hostname } from "node:os";
import type { Credentials } from "../../actors/setup.ts";
import { InputError, messageOf } from "../../base/errors.ts";
import { readText } from "../../base/text.ts";
import type { ClusterSettings } from "../../configs/schema/cluster.ts";
import { checkPortFree, generateToken, isLoopback, type TlsFiles } from "../../runtime/mod.ts";
import { readKeyPair } from "../../runtime/network.ts";
import { findToken } from "./token.ts";

/** How the run's servers are reached, and by whom. */
export interface Access {
  /** The name that clients use for this host. */
  readonly advertised: string;
  readonly token: string;
  /** Whether the token is our own, and so must be left in the run's folder for `scale`. */
  readonly generated: boolean;
  readonly tls?: TlsFiles;
  readonly credentials: Credentials;
}

/** @throws InputError if the servers could not listen, or could not do so safely. */
export async function planAccess(settings: ClusterSettings): Promise<Access> {
  const { host } = settings;
  const given = await findToken(settings.token_file);
  if (given === undefined && !isLoopback(host)) {
    throw new InputError(
      `cluster.host = "${host}" listens beyond loopback, which needs a token. ` +
        "Put one of at least 16 characters in FGRPO_TOKEN, or in the file that cluster.token_file names.",
    );
  }
  const tls = await checkTls(settings);
  checkPorts(settings);
  const token = given ?? generateToken();
  return {
    advertised: settings.advertise ?? (host === "0.0.0.0" || host === "::" ? hostname() : host),
    token,
    generated: given === undefined,
    tls,
    credentials: { token, tls: tls && { ca: tls.ca } },
  };
}

export function addressOf(host: string, port: number): string {
  return host.includes(":") ? `[${host}]:${port}` : `${host}:${port}`;
}

async function checkTls(
  { tls_cert: cert, tls_key: key, tls_ca: ca }: ClusterSettings,
): Promise<TlsFiles | undefined> {
  const read = (path: string): Promise<string> => readText(path, { maxBytes: 1 << 20, encodingFlag: null });
  if (ca !== undefined && !(await read(ca)).includes("BEGIN CERTIFICATE")) {
    throw new InputError(`cluster.tls_ca: ${ca} holds no PEM certificate.`);
  }
  if (cert === undefined && key === undefined) return undefined;
  if (cert === undefined || key === undefined) {
    throw new InputError("cluster.tls_cert and cluster.tls_key go together. Set both, or neither.");
  }
  // `read` refuses a file that is missing or huge, before it is read whole.
  for (const path of [cert, key]) await read(path);
  try {
    readKeyPair({ cert, key });
    return { cert, key, ca };
  } catch (error) {
    throw new InputError(
      `cluster.tls_cert and cluster.tls_key are not a PEM certificate and its key. ${messageOf(error)}`,
    );
  }
}

function checkPorts(settings: ClusterSettings): void {
  const taken = new Map<number, string>();
  for (const key of ["port", "learner_port", "nats_port"] as const) {
    const port = settings[key];
    if (key === "nats_port" && settings.nats) continue;
    if (port !== 0 && taken.has(port)) {
      throw new InputError(
        `cluster.${taken.get(port)} and cluster.${key} are both ${port}. Give each its own.`,
      );
    }
    taken.set(port, key);
    try {
      checkPortFree(settings.host, port);
    } catch (error) {
      throw new InputError(`cluster.${port === 0 ? "host" : key}: ${messageOf(error)}`);
    }
  }
}
