/** What the ranking server and the dashboard share: listening, access control, replies and shutdown. */
import { Buffer } from "node:buffer";
import { once } from "node:events";
import { createServer, type IncomingMessage, type ServerOptions, type ServerResponse } from "node:http";
import { createServer as createSecureServer } from "node:https";
import type { AddressInfo } from "node:net";
import { messageOf } from "../base/errors.ts";
import {
  hostOf,
  isBearer,
  isLoopback,
  type Listener,
  type ListenOptions,
  localAddress,
  readKeyPair,
} from "./network.ts";
import { within } from "./time.ts";

export interface Body {
  readonly type: string;
  readonly text: string;
}

/** An error with its own status. Any other error is a 500. */
export class HttpError extends Error {
  override name = "HttpError";

  constructor(readonly status: number, message: string, readonly headers: Record<string, string> = {}) {
    super(message);
  }
}

interface Handler {
  readonly maxConnections: number;
  readonly timeouts?: ServerOptions;
  /** Gives the body of a 200, or nothing if it streams to `response` itself. `signal` aborts if the client leaves. */
  answer(request: IncomingMessage, response: ServerResponse, signal: AbortSignal): Promise<Body | void>;
  errorBody(message: string): Body;
}

export async function serveHttp(
  { host, port, tls, drainMs }: ListenOptions,
  handler: Handler,
): Promise<Listener> {
  const { timeouts = {} } = handler;
  const server = tls ? createSecureServer({ ...timeouts, ...readKeyPair(tls) }) : createServer(timeouts);
  server.maxConnections = handler.maxConnections;
  server.on("request", async (request: IncomingMessage, response: ServerResponse) => {
    const gone = new AbortController();
    response.once("close", () => response.writableEnded || gone.abort());
    response.setHeader("x-content-type-options", "nosniff");
    const body = await handler.answer(request, response, gone.signal).catch((error) => {
      if (response.headersSent) return void response.destroy();
      const { status, headers } = error instanceof HttpError ? error : { status: 500, headers: {} };
      response.setHeaders(new Map(Object.entries(headers))).statusCode = status;
      return handler.errorBody(messageOf(error));
    });
    if (!body || gone.signal.aborted) return;
    if (!server.listening) response.setHeader("connection", "close");
    response.setHeader("content-type", body.type).end(body.text);
  });
  await once(server.listen(port, host), "listening");
  // Without a listener, a failure to accept one connection would end the process.
  server.on("error", () => {});
  const bound = (server.address() as AddressInfo).port;
  return {
    port: bound,
    address: `${tls ? "https" : "http"}://${localAddress(host, bound)}`,
    async [Symbol.asyncDispose](): Promise<void> {
      await within(drainMs, new Promise((resolve) => server.close(resolve)));
      server.closeAllConnections();
    },
  };
}

/**
 * Admits a request that has the token or, where no token is required, one that names only loopback hosts. A foreign
 * site can reach loopback through the user's browser, but is then named in `Origin`, or after DNS rebinding in `Host`.
 *
 * An API has a token only if its user set one, so it then requires it. It checks `Origin`, since any site can POST.
 * A dashboard always has the run's token, so it requires it only beyond loopback. It is read-only, so `Origin` does
 * not matter. It also takes the token as a Basic password, since a browser cannot prompt for a bearer token.
 */
export function checkAccess(
  { headers }: IncomingMessage,
  options: ListenOptions,
  kind: "api" | "dashboard",
): void {
  const { authorization = "", host = "", origin = host } = headers;
  const isApi = kind === "api";
  const bearer = isApi ? authorization.replace(/^bearer /i, "Bearer ") : basicAsBearer(authorization);
  if (isBearer(bearer, options.token)) return;
  if (isApi ? options.token !== undefined : !isLoopback(options.host)) {
    const basic = isApi ? "" : ", or as any user's password";
    const message = `Send the token as "Authorization: Bearer TOKEN"${basic}.`;
    throw new HttpError(401, message, { "www-authenticate": isApi ? "Bearer" : 'Basic realm="fgrpo"' });
  }
  // Any port will do, since a tunnel may change it.
  const names = isApi ? [host, origin].map(hostOf) : [host.replace(/:\d+$/, "").replace(/^\[(.*)\]$/, "$1")];
  if (names.every((name) => isLoopback(name.toLowerCase()))) return;
  // Not a 401, whose prompt would ask the user to type the token into the foreign site.
  throw new HttpError(403, "Without a token, this server answers only as localhost, and to no other site.");
}

function basicAsBearer(authorization: string): string {
  const [scheme, credentials = ""] = authorization.split(" ");
  if (scheme.toLowerCase() !== "basic") return authorization;
  const pair = Buffer.from(credentials, "base64").toString();
  return `Bearer ${pair.slice(pair.indexOf(":") + 1)}`;
}
