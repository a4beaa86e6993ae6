import { Buffer } from "node:buffer";
import type { IncomingHttpHeaders } from "node:http";
import { isBearer, isLoopback } from "../runtime/network.ts";

export interface Refusal {
  readonly status: 401 | 403;
  readonly reason: string;
}

/** Why a request to a server that listens on `host` must not be answered, if it must not. */
export function refusalOf(headers: IncomingHttpHeaders, host: string, token: string): Refusal | undefined {
  if (isBearer(asBearer(headers.authorization ?? ""), token)) return undefined;
  if (!isLoopback(host)) {
    return { status: 401, reason: "Give the run's token, as a bearer token or as the password of any user." };
  }
  // A foreign site can point its own name at 127.0.0.1, but the browser then sends that name. It gets no 401,
  // whose prompt would ask the user to type the token into that site.
  if (isLoopback(hostnameIn(headers.host ?? ""))) return undefined;
  return { status: 403, reason: "Ask for this page as localhost or 127.0.0.1, or send the run's token." };
}

/** Browsers cannot be told to send a bearer token, but they do ask for a password. */
function asBearer(authorization: string): string {
  const [scheme, credentials = ""] = authorization.split(" ");
  if (scheme.toLowerCase() !== "basic") return authorization;
  const pair = Buffer.from(credentials, "base64").toString();
  return `Bearer ${pair.slice(pair.indexOf(":") + 1)}`;
}

/** Any port will do, since a tunnel may change it. */
function hostnameIn(header: string): string {
  return header.toLowerCase().replace(/:\d+$/, "").replace(/^\[(.*)\]$/, "$1");
}
