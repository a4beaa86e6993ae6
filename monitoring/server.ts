import { type Body, checkAccess, HttpError, serveHttp } from "../runtime/http.ts";
import type { Listener, ListenOptions } from "../runtime/network.ts";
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

/** Serves the page, its updates and Prometheus's metrics. `view` and `metrics` give nothing until the run starts. */
export async function serveDashboard(
  options: ListenOptions,
  view: () => View | undefined,
  metrics: () => Promise<Body | undefined>,
): Promise<Listener> {
  const feed = new Feed(() => JSON.stringify(view()));
  const server = await serveHttp(options, {
    maxConnections: MAX_CONNECTIONS,
    errorBody: (text) => ({ type: "text/plain; charset=utf-8", text }),
    async answer(request, response): Promise<Body | void> {
      const { method, url = "" } = request;
      response.setHeaders(HEADERS);
      checkAccess(request, options, "dashboard");
      if (method !== "GET" && method !== "HEAD") {
        throw new HttpError(405, "This server is read-only.", { allow: "GET, HEAD" });
      }
      switch (url.split("?")[0]) {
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
