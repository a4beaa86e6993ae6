import { Buffer } from "node:buffer";
import type { IncomingMessage } from "node:http";
import { type Body, HttpError, isLocal, serveHttp } from "../runtime/http.ts";
import { isBearer, isLoopback, type Listener, type ListenOptions } from "../runtime/network.ts";
import { Feed } from "./feed.ts";
import { CONTENT_POLICY, renderPage } from "./page.ts";
import type { View } from "./view/view.ts";

const MAX_CONNECTIONS = 128;

const HEADERS = new Map([
  ["cache-control", "no-store"],
  // A connection that was kept open would outlast the run's last view.
  ["connection", "close"],
  ["content-security-policy", `${CONTENT_POLICY}; frame-ancestors 'none'`],
  ["cross-origin-resource-policy", "same-origin"],
  ["referrer-policy", "no-referrer"],
]);

interface DashboardOptions extends ListenOptions {
  /** The token in the dashboard's address. Unlike the run's own, it lets one do nothing but watch. */
  readonly viewToken: string;
}

/** Serves the page, its updates and Prometheus's metrics. `view` and `metrics` give nothing until the run starts. */
export async function serveDashboard(
  options: DashboardOptions,
  view: () => View | undefined,
  metrics: () => Promise<Body | undefined>,
): Promise<Listener> {
  const feed = new Feed(() => JSON.stringify(view()));
  const server = await serveHttp(options, {
    maxConnections: MAX_CONNECTIONS,
    errorBody: (text) => ({ type: "text/plain; charset=utf-8", text }),
    async answer(request, response): Promise<Body | void> {
      const { method, url = "" } = request;
      const [path, query] = url.split("?");
      response.setHeaders(HEADERS);
      checkAccess(request, path, new URLSearchParams(query).get("token"), options);
      if (method !== "GET" && method !== "HEAD") {
        throw new HttpError(405, "This server is read-only.", { allow: "GET, HEAD" });
      }
      switch (path) {
        case "/":
          return { type: "text/html; charset=utf-8", text: renderPage(view()) };
        case "/events":
          return method === "GET" ? feed.add(response) : { type: "text/event-stream", text: "" };
        case "/metrics":
          return await metrics() ?? Promise.reject(new HttpError(503, "Starting."));
        default:
          throw new HttpError(404, "There is only the dashboard at / and Prometheus's /metrics.");
      }
    },
  });
  return {
    ...server,
    async [Symbol.asyncDispose](): Promise<void> {
      feed.end();
      await server[Symbol.asyncDispose]();
    },
  };
}

/** The page quotes training data, so it always needs a token. On loopback the metrics, which quote none, do not. */
function checkAccess(
  request: IncomingMessage,
  path: string,
  given: string | null,
  { host, token, viewToken }: DashboardOptions,
): void {
  const header = basicAsBearer(request.headers.authorization ?? "");
  if (isBearer(header, token) || isBearer(given === null ? header : `Bearer ${given}`, viewToken)) return;
  const hint = 'Open the address that the run printed, with its token. "fgrpo status" shows it too.';
  if (!isLoopback(host)) throw new HttpError(401, hint, { "www-authenticate": 'Basic realm="fgrpo"' });
  // Not a prompt, which would ask the user to type the token into a foreign site.
  if (!isLocal(request)) throw new HttpError(403, hint);
  if (path !== "/metrics") throw new HttpError(401, hint, { "www-authenticate": "Bearer" });
}

/** A browser can prompt for a password, but not for a bearer token. */
function basicAsBearer(authorization: string): string {
  const [scheme, credentials = ""] = authorization.split(" ");
  if (scheme.toLowerCase() !== "basic") return authorization;
  const pair = Buffer.from(credentials, "base64").toString();
  return `Bearer ${pair.slice(pair.indexOf(":") + 1)}`;
}
