/** What the ranking server and the dashboard share: listening, replies and shutdown. */
import { once } from "node:events";
import { createServer, type IncomingMessage, type ServerOptions, type ServerResponse } from "node:http";
import { createServer as createSecureServer } from "node:https";
import type { AddressInfo } from "node:net";
import { messageOf } from "../base/errors.ts";
import {
  hostOf,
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
 * Whether a request names only loopback hosts. A foreign site can reach loopback through the user's browser, but is
 * then named in `Origin`, or after DNS rebinding in `Host`. Any port will do, since a tunnel may change it.
 */
export function isLocal({ headers: { host = "", origin = host } }: IncomingMessage): boolean {
  return [host, origin].every((name) => !name.includes("@") && isLoopback(hostOf(name).toLowerCase()));
}
