import { once } from "node:events";
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import { createServer as createSecureServer } from "node:https";
import type { AddressInfo } from "node:net";
import { InputError, messageOf } from "../base/errors.ts";
import { localAddress, readIdentity } from "../runtime/network.ts";
import { within } from "../runtime/time.ts";
import { checkAccess, HttpError, readJson } from "./http_request.ts";
import type { Listener, Listening } from "./listening.ts";
import { rerank } from "./rerank.ts";
import { BusyError, type RankService } from "./service.ts";

const MAX_CONNECTIONS = 4096;

const TIMEOUTS = {
  headersTimeout: 10_000,
  requestTimeout: 60_000,
  connectionsCheckingInterval: 1000,
  // Longer than load balancers keep an idle connection, so that it is never closed under their next request.
  keepAliveTimeout: 75_000,
};

interface Route {
  readonly methods: readonly string[];
  /** Whether anyone may ask. */
  readonly open?: boolean;
  answer(request: IncomingMessage, signal: AbortSignal): Content | Promise<Content>;
}

interface Content {
  readonly type: string;
  readonly text: string;
}

interface Reply {
  readonly status: number;
  readonly body: Content;
  readonly headers?: Record<string, string>;
}

function routesOf(service: RankService): ReadonlyMap<string, Route> {
  const ranking: Route = {
    methods: ["POST"],
    answer: async (request, signal) =>
      json(await service.rank(service.parse(await readJson(request)), signal)),
  };
  const reranking: Route = {
    methods: ["POST"],
    answer: async (request, signal) =>
      json(await rerank(await readJson(request), (parsed) => service.rank(parsed, signal))),
  };
  return new Map([
    ["/v1/rank", ranking],
    ["/rerank", reranking],
    ["/v1/rerank", reranking],
    ["/v2/rerank", reranking],
    ["/v1/status", { methods: ["GET", "HEAD"], answer: () => json(service.status) }],
    ["/metrics", { methods: ["GET", "HEAD"], answer: () => service.scrape() }],
    ["/health", { methods: ["GET", "HEAD"], open: true, answer: () => json({ status: "serving" }) }],
  ]);
}

/** Serves the routes above. */
export async function listenHttp(service: RankService, listening: Listening): Promise<Listener> {
  const { host, token, tls, drainMs } = listening;
  const routes = routesOf(service);
  const server = tls ? createSecureServer({ ...TIMEOUTS, ...readIdentity(tls) }) : createServer(TIMEOUTS);
  server.maxConnections = MAX_CONNECTIONS;
  server.on("request", async (request: IncomingMessage, response: ServerResponse) => {
    const gone = new AbortController();
    response.once("close", () => response.writableEnded || gone.abort());
    const reply = await answer(routes, request, token, gone.signal).catch(replyTo);
    if (!server.listening) response.setHeader("connection", "close");
    if (!gone.signal.aborted) send(response, reply);
  });
  await once(server.listen(listening.port, host), "listening");
  // Unheard, a failure to accept one connection would end the process.
  server.on("error", () => {});
  return {
    address: `${tls ? "https" : "http"}://${localAddress(host, (server.address() as AddressInfo).port)}`,
    async [Symbol.asyncDispose](): Promise<void> {
      await within(drainMs, new Promise((resolve) => server.close(resolve)));
      server.closeAllConnections();
    },
  };
}

async function answer(
  routes: ReadonlyMap<string, Route>,
  request: IncomingMessage,
  token: string | undefined,
  signal: AbortSignal,
): Promise<Reply> {
  const route = routes.get((request.url ?? "").split("?")[0].replace(/\/$/, ""));
  if (!route?.open) checkAccess(request.headers, token);
  if (!route) throw new HttpError(404, `There is no such path. These are: ${[...routes.keys()].join(", ")}.`);
  if (!route.methods.includes(request.method ?? "")) {
    throw new HttpError(405, `Use ${route.methods[0]} here.`, { allow: route.methods.join(", ") });
  }
  return { status: 200, body: await route.answer(request, signal) };
}

function replyTo(error: unknown): Reply {
  const body = json({ message: messageOf(error) });
  if (error instanceof HttpError) return { status: error.status, body, headers: error.headers };
  if (error instanceof BusyError) return { status: 503, body, headers: { "retry-after": "1" } };
  return { status: error instanceof InputError ? 400 : 500, body };
}

function send(response: ServerResponse, { status, body, headers }: Reply): void {
  response.statusCode = status;
  response.setHeaders(new Map(Object.entries(headers ?? {})))
    .setHeader("content-type", body.type)
    .setHeader("x-content-type-options", "nosniff")
    .end(body.text);
}

function json(value: object): Content {
  return { type: "application/json; charset=utf-8", text: JSON.stringify(value) + "\n" };
}
