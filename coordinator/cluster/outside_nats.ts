/** Connects to NATS servers that someone else started. Secrets come from the environment, or from files that it names. */
import process from "node:process";
import { InputError } from "../../base/errors.ts";
import { readText } from "../../base/text.ts";
import { NatsRefusedError } from "../../runtime/errors.ts";
import { Cluster, type ClusterOptions, type NatsAddress } from "../../runtime/mod.ts";

const PREFIX = "FGRPO_NATS_";
const MAX_SECRET_BYTES = 65_536;

const HINT =
  `Its credentials go in ${PREFIX}TOKEN, ${PREFIX}USER and ${PREFIX}PASSWORD, ${PREFIX}NKEY_FILE, ` +
  `${PREFIX}CREDS_FILE, or ${PREFIX}CERT_FILE and ${PREFIX}KEY_FILE.`;

export interface OutsideNats {
  readonly servers: readonly string[];
  /** The run's own, which is tried where the environment has no credentials. */
  readonly token?: string;
  /** The file of the authority that signed the servers' certificates. */
  readonly ca?: string;
}

export async function connectOutside(
  { servers, token, ca }: OutsideNats,
  options: ClusterOptions,
): Promise<Cluster> {
  const secure = ca !== undefined || servers.some((server) => /^tls:/i.test(server));
  const address = { servers: [...servers], tls: secure ? { ca } : undefined, certificate: certificate() };
  const stated = await credentials();
  try {
    return await Cluster.connect({ ...address, ...stated ?? { token } }, options);
  } catch (error) {
    if (!(error instanceof NatsRefusedError)) throw error;
    const refuse = (): never => {
      throw new InputError(`${error.message} ${HINT}`);
    };
    // A server that admits anonymous clients may still refuse a token that it does not know.
    return stated || token === undefined ? refuse() : await Cluster.connect(address, options).catch(refuse);
  }
}

async function credentials(): Promise<Partial<NatsAddress> | undefined> {
  const [token, user, password, nkey, creds] = await Promise.all(
    ["TOKEN", "USER", "PASSWORD", "NKEY", "CREDS"].map(secret),
  );
  const kinds = Object.entries({ TOKEN: token, USER: user ?? password, NKEY: nkey, CREDS: creds })
    .flatMap(([name, value]) => value === undefined ? [] : PREFIX + name);
  if (kinds.length > 1) {
    throw new InputError(`${kinds.join(" and ")} are both set. Keep the one that NATS takes.`);
  }
  if (password !== undefined && user === undefined) {
    throw new InputError(`${PREFIX}PASSWORD needs ${PREFIX}USER.`);
  }
  if (creds !== undefined && !creds.includes("BEGIN NATS USER JWT")) {
    throw new InputError(`${PREFIX}CREDS holds no user JWT. Name the .creds file in ${PREFIX}CREDS_FILE.`);
  }
  const seed = nkey && /^\s*(SU[A-Z2-7]{56})\s*$/m.exec(nkey)?.[1];
  if (nkey !== undefined && !seed) {
    throw new InputError(
      `${PREFIX}NKEY holds no user's seed, which begins with SU. Name its file in ${PREFIX}NKEY_FILE.`,
    );
  }
  return kinds.length === 0 ? undefined : { token, user, password, nkey: seed, creds: creds && `${creds}\n` };
}

async function secret(name: string): Promise<string | undefined> {
  const file = process.env[`${PREFIX}${name}_FILE`];
  if (!file) return process.env[PREFIX + name] || undefined;
  return (await readText(file, { maxBytes: MAX_SECRET_BYTES, encodingFlag: null })).replace(/\n+$/, "");
}

function certificate(): NatsAddress["certificate"] {
  const [cert, key] = ["CERT", "KEY"].map((name) => process.env[`${PREFIX}${name}_FILE`]);
  if (!cert !== !key) {
    throw new InputError(`${PREFIX}CERT_FILE and ${PREFIX}KEY_FILE go together. Set both, or neither.`);
  }
  return cert && key ? { cert, key } : undefined;
}
