import { createHash, createPrivateKey, randomBytes, timingSafeEqual, X509Certificate } from "node:crypto";
import { readFileSync } from "node:fs";
import { BlockList, isIP, isIPv6 } from "node:net";
import { checkServerIdentity, type PeerCertificate } from "node:tls";
import { InputError, messageOf } from "../base/errors.ts";
import { markedEncoding } from "../base/text_encoding.ts";

/** Paths of PEM files: a server's certificate and key, and the authority that its clients should trust. */
export interface TlsFiles {
  cert: string;
  key: string;
  ca?: string;
}

/** Makes a client use TLS. Without `ca`, the path of a PEM file, it trusts the public authorities. */
export interface TlsTrust {
  ca?: string;
}

export interface ListenOptions {
  readonly host: string;
  /** 0 takes a free one. */
  readonly port: number;
  readonly token?: string;
  readonly tls?: TlsFiles;
  /** How long requests under way may go on once the server is disposed. */
  readonly drainMs: number;
}

export interface Listener extends AsyncDisposable {
  readonly port: number;
  /** As a client on this machine should give it. */
  readonly address: string;
}

export function generateToken(): string {
  return randomBytes(24).toString("hex");
}

/** Tokens travel in HTTP headers, which allow only visible ASCII. */
export function checkToken(token: string): string {
  if (/^[!-~]{1,1024}$/.test(token)) return token;
  throw new InputError(
    "The token must be 1 to 1024 visible ASCII characters, with no spaces or line breaks.",
  );
}

/** Whether an `authorization` header holds the token. It compares digests, which takes constant time. */
export function isBearer(header: string, token: string | undefined): boolean {
  const digest = (text: string): Uint8Array => createHash("sha256").update(text).digest();
  return token !== undefined && timingSafeEqual(digest(header), digest(`Bearer ${token}`));
}

export function isLoopback(host: string): boolean {
  if (!isIP(host)) return host === "localhost";
  const loopback = new BlockList();
  loopback.addSubnet("127.0.0.0", 8);
  loopback.addAddress("::1", "ipv6");
  return loopback.check(host, isIPv6(host) ? "ipv6" : "ipv4");
}

/** The `HOST:PORT` at which this machine reaches a server of its own that listens on `host`. */
export function localAddress(host: string, port: number): string {
  const reachable = host === "0.0.0.0" ? "127.0.0.1" : host === "::" ? "::1" : host;
  return isIPv6(reachable) ? `[${reachable}]:${port}` : `${reachable}:${port}`;
}

/** The host in `HOST:PORT` or in a URL, without an IPv6 address's brackets. */
export function hostOf(address: string): string {
  return address.replace(/^\w+:\/\/|[^/]*@|(:\d+)?\/?$|[[\]]/g, "");
}

/** Accepts a certificate issued for one of `hosts`. By default, clients check an IP address as "localhost". */
export function identityCheck(
  hosts: readonly string[],
): (name: string, cert: PeerCertificate) => Error | undefined {
  return (_, certificate) => {
    const mismatches = hosts.map((host) => checkServerIdentity(host, certificate));
    return mismatches.includes(undefined) ? undefined : mismatches[0];
  };
}

/** Throws an `InputError` unless a server could listen there now. */
export function checkPortFree(host: string, port: number): void {
  try {
    Deno.listen({ hostname: host, port }).close();
  } catch (error) {
    throw new InputError(
      error instanceof Deno.errors.AddrInUse
        ? `Port ${port} on ${host} is in use. Stop what listens there, choose another port, or 0 for a free one.`
        : `Cannot listen on ${host}, port ${port}: ${messageOf(error)}. Give an address of this machine.`,
    );
  }
}

/** The texts of a server's certificate and key, checked to belong together. */
export function readKeyPair({ cert, key }: TlsFiles): { cert: string; key: string } {
  const identity = { cert: readPem("certificate", cert), key: readPem("key", key) };
  let problem = "the key is not the certificate's";
  try {
    if (new X509Certificate(identity.cert).checkPrivateKey(createPrivateKey(identity.key))) return identity;
  } catch (error) {
    problem = messageOf(error);
  }
  throw new InputError(`Cannot use the TLS certificate ${cert} with the key ${key}: ${problem}.`);
}

/** The text of a certificate or key file, however an editor saved it. */
export function readPem(what: string, path: string): string {
  let text: string;
  try {
    const bytes = readFileSync(path);
    text = new TextDecoder(markedEncoding(bytes, path)).decode(bytes).replace(/\r\n?/g, "\n");
  } catch (error) {
    throw new InputError(`Cannot read the TLS ${what} ${path}: ${messageOf(error)}`);
  }
  const start = text.indexOf("-----BEGIN ");
  if (start >= 0) return text.slice(start);
  throw new InputError(`The TLS ${what} ${path} is not in PEM format: it has no "-----BEGIN" line.`);
}
