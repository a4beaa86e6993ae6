/** Options for connecting to NATS, and messages for a connection that fails. */
import { credsAuthenticator, nkeyAuthenticator, type NodeConnectionOptions } from "@nats-io/transport-node";
import { InputError, messageOf } from "../../base/errors.ts";
import { NatsRefusedError, NatsUnreachableError } from "../errors.ts";
import { hostOf, identityCheck, readKeyPair, readPem, type TlsFiles, type TlsTrust } from "../network.ts";

/** Give one kind of credentials, or none. */
export interface NatsAddress {
  /** URLs such as `nats://10.0.0.1:4222`: one server, or the nodes of a cluster. */
  servers: string[];
  token?: string;
  user?: string;
  password?: string;
  /** The seed of an NKey. */
  nkey?: string;
  /** The text of a `.creds` file. */
  creds?: string;
  tls?: TlsTrust;
  /** A client certificate, for a server that asks for one. */
  certificate?: TlsFiles;
}

export function accessOptions(address: NatsAddress): NodeConnectionOptions {
  const { servers, token, user, password, nkey, creds, tls, certificate } = address;
  if (servers.length === 0) {
    throw new InputError("No NATS server is named. Give a URL like nats://HOST:4222.");
  }
  const ca = tls?.ca ? readPem("authority", tls.ca) : undefined;
  const trust = {
    ca,
    checkServerIdentity: identityCheck(servers.map(hostOf)),
    ...(certificate && readKeyPair(certificate)),
  };
  const bytes = (text: string): Uint8Array => new TextEncoder().encode(text);
  return {
    servers,
    token,
    user,
    pass: password,
    authenticator: creds
      ? credsAuthenticator(bytes(creds))
      : nkey
      ? nkeyAuthenticator(bytes(nkey))
      : undefined,
    ...((tls || certificate || servers.some((url) => url.startsWith("tls://"))) && { tls: trust }),
  };
}

export function explainRefusal(error: unknown, address: NatsAddress): InputError {
  const { servers, token, user, nkey, creds, tls } = address;
  const where = `NATS at ${servers.map((url) => url.replace(/[^/]*@/, "")).join(", ")}`;
  const reason = messageOf(error);
  if (/authorization|authentication/i.test(reason)) {
    const given = creds ? "creds file" : nkey ? "NKey" : user ? "user and password" : token && "token";
    const verdict = given ? `refused the ${given}` : "needs a token or other credentials";
    return new NatsRefusedError(`${where} ${verdict}. Give the cluster's own.`);
  }
  if (/not support 'tls'/.test(reason)) {
    return new InputError(`${where} does not offer TLS, which was asked for.`);
  }
  if (/certificate ?required/i.test(reason)) {
    return new NatsRefusedError(`${where} needs a client certificate.`);
  }
  if (/certificate|cert's|issuer/i.test(reason)) {
    const mend = tls?.ca
      ? "Check the authority's file and the host name"
      : "Name the authority that signed it";
    return new InputError(`The TLS certificate of ${where} is not trusted: ${reason}. ${mend}.`);
  }
  return new NatsUnreachableError(
    `Cannot connect to ${where}: ${reason}. Check the address, and that the server runs.`,
  );
}
