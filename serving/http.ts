import { Buffer, isUtf8 } from "node:buffer";
import type { IncomingMessage } from "node:http";
import { InputError } from "../base/errors.ts";
import { jsonLine } from "../base/text.ts";
import { type Body, HttpError, isLocal, serveHttp } from "../runtime/http.ts";
import { isBearer, type Listener, type ListenOptions } from "../runtime/network.ts";
import type { Ranked } from "./answer.ts";
import { parseObject } from "./json.ts";
import { parseRequest, type RankRequest } from "./request.ts";
import { rerank } from "./rerank.ts";
import { BusyError, MAX_REQUEST_BYTES, type RankService, type Reservation } from "./service.ts";

const MAX_CONNECTIONS = 4096;

const TIMEOUTS = {
  headersTimeout: 10_000,
  requestTimeout: 60_000,
  connectionsCheckingInterval: 1000,
  // Longer than load balancers keep an idle connection, so that it is never closed under their next request.
  keepAliveTimeout: 75_000,
};

type Rank = (request: RankRequest) => Promise<Ranked>;

interface Route {
  readonly methods: readonly string[];
  /** Whether it skips the access check. */
  readonly isPublic?: boolean;
  answer(request: IncomingMessage, signal: AbortSignal): Body | Promise<Body>;
}

function routesOf(service: RankService): ReadonlyMap<string, Route> {
  const posted = (answer: (body: unknown, rank: Rank) => Promise<object>): Route => ({
    methods: ["POST"],
    async answer(request, signal): Promise<Body> {
      using reservation = service.reserve();
      return json(
        await answer(await readJson(request, reservation), (parsed) => service.rank(parsed, signal)),
      );
    },
  });
  const ranking = posted((body, rank) => rank(parseRequest(body, service.rules)));
  const reranking = posted((body, rank) => rerank(body, { ...service.rules, rank }));
  return new Map([
    ["/v1/rank", ranking],
    ["/rerank", reranking],
    ["/v1/rerank", reranking],
    ["/v2/rerank", reranking],
    ["/v1/status", { methods: ["GET", "HEAD"], answer: () => json(service.status) }],
    ["/metrics", { methods: ["GET", "HEAD"], answer: () => service.scrape() }],
    ["/health", { methods: ["GET", "HEAD"], isPublic: true, answer: () => json({ status: "serving" }) }],
  ]);
}

export function listenHttp(service: RankService, options: ListenOptions): Promise<Listener> {
  const routes = routesOf(service);
  return serveHttp(options, {
    maxConnections: MAX_CONNECTIONS,
    timeouts: TIMEOUTS,
    errorBody: (message) => json({ message }),
    async answer(request, _response, signal): Promise<Body> {
      const route = routes.get((request.url ?? "").split("?")[0].replace(/\/$/, ""));
      if (!route?.isPublic) checkAccess(request, options.token);
      if (!route) throw new HttpError(404, `There is no such path. Use ${[...routes.keys()].join(", ")}.`);
      if (!route.methods.includes(request.method ?? "")) {
        throw new HttpError(405, `Use ${route.methods[0]} here.`, { allow: route.methods.join(", ") });
      }
      try {
        return await route.answer(request, signal);
      } catch (error) {
        if (error instanceof BusyError) throw new HttpError(503, error.message, { "retry-after": "1" });
        throw error instanceof InputError ? new HttpError(400, error.message) : error;
      }
    },
  });
}

function checkAccess(request: IncomingMessage, token: string | undefined): void {
  if (isBearer((request.headers.authorization ?? "").replace(/^bearer /i, "Bearer "), token)) return;
  if (token !== undefined) {
    throw new HttpError(401, 'Send the token as "Authorization: Bearer TOKEN".', {
      "www-authenticate": "Bearer",
    });
  }
  if (isLocal(request)) return;
  throw new HttpError(403, "Without a token, this server answers only as localhost, and to no other site.");
}

function json(value: object): Body {
  return { type: "application/json; charset=utf-8", text: jsonLine(value) + "\n" };
}

/** The body's JSON object, whatever type it claims to be: `curl -d` says that it is a form. */
async function readJson(request: IncomingMessage, reservation: Reservation): Promise<unknown> {
  if ((request.headers["content-encoding"] ?? "identity") !== "identity") {
    throw new HttpError(415, "Send the body without compression.");
  }
  const body = await readBody(request, reservation);
  if (!isUtf8(body)) throw new InputError("request: the body is not UTF-8. Send it in that encoding.");
  return parseObject(new TextDecoder().decode(body), "request");
}

/**
 * The rest of a refused body is read and dropped, since many clients read no reply until they have sent it all. A full
 * queue is reported only then, so that the reply is never lost to a closed connection.
 */
function readBody(request: IncomingMessage, reservation: Reservation): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = [];
    let size = 0;
    let busy: unknown;
    const refuse = (): void => {
      request.off("data", gather).resume();
      chunks.length = 0;
      const limit = `${MAX_REQUEST_BYTES >> 20} MiB`;
      reject(new HttpError(413, `The request is over the limit of ${limit}. Send fewer or shorter texts.`));
    };
    const gather = (chunk: Buffer): void => {
      if ((size += chunk.length) > MAX_REQUEST_BYTES) return refuse();
      if (busy) return;
      try {
        reservation.grow(chunk.length);
        chunks.push(chunk);
      } catch (error) {
        [busy, chunks.length] = [error, 0];
      }
    };
    request.on("data", gather).on("error", reject)
      .on("end", () => busy ? reject(busy) : resolve(Buffer.concat(chunks.splice(0))));
    if (Number(request.headers["content-length"]) > MAX_REQUEST_BYTES) refuse();
  });
}
