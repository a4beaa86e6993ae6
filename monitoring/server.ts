import { once } from "node:events";
import { createServer, type IncomingMessage, type Server, type ServerResponse } from "node:http";
import { createServer as createSecureServer } from "node:https";
import type { AddressInfo } from "node:net";
import { messageOf } from "../base/errors.ts";
import { readPem, type TlsFiles } from "../runtime/network.ts";
import { Feed } from "./feed.ts";
import { refusalOf } from "./guard.ts";
import { CONTENT_POLICY, renderPage } from "./page.ts";
import type { View } from "./view/view.ts";

const MAX_CONNECTIONS = 128;
/** How long pages get to read the last view when the run ends. */
const GRACE_MS = 1000;

const HEADERS = new Map([
  ["cache-control", "no-store"],
  ["content-security-policy", `${CONTENT_POLICY}; frame-ancestors 'none'`],
  ["cross-origin-resource-policy", "same-origin"],
  ["referrer-policy", "no-referrer"],
  ["x-content-type-options", "nosniff"],
]);

export interface Listening {
  readonly host: string;
  readonly port: number;
  readonly token: string;
  readonly tls?: TlsFiles;
}

/** What the server shows. Both give nothing until the run has started. */
export interface Source {
  view(): View | undefined;
  metrics(): Promise<{ type: string; text: string } | undefined>;
}

/** The page at `/`, its updates at `/events`, and Prometheus's `/metrics`. Nothing here changes a run. */
export class DashboardServer implements AsyncDisposable {
  readonly #server: Server;
  readonly #listening: Listening;
  readonly #source: Source;
  readonly #feed: Feed;

  static async open(listening: Listening, source: Source): Promise<DashboardServer> {
    const dashboard = new DashboardServer(listening, source);
    await once(dashboard.#server.listen(listening.port, listening.host), "listening");
    return dashboard;
  }

  private constructor(listening: Listening, source: Source) {
    const { tls } = listening;
    this.#listening = listening;
    this.#source = source;
    this.#feed = new Feed(() => JSON.stringify(source.view()));
    this.#server = tls
      ? createSecureServer({ cert: readPem("certificate", tls.cert), key: readPem("key", tls.key) })
      : createServer();
    this.#server.maxConnections = MAX_CONNECTIONS;
    // Unheard, a failure to accept one connection would end the process.
    this.#server.on("error", () => {});
    this.#server.on("request", (request, response) => {
      this.#answer(request, response).catch((error) => reply(response, 500, messageOf(error)));
    });
  }

  get port(): number {
    return (this.#server.address() as AddressInfo).port;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#feed.end();
    const closed = once(this.#server.close(), "close", { signal: AbortSignal.timeout(GRACE_MS) });
    await closed.catch(() => this.#server.closeAllConnections());
  }

  async #answer({ headers, method, url = "" }: IncomingMessage, response: ServerResponse): Promise<void> {
    // A connection that was kept open would outlast the run's last view.
    response.setHeaders(HEADERS).setHeader("connection", "close");
    const refusal = refusalOf(headers, this.#listening.host, this.#listening.token);
    if (refusal?.status === 401) response.setHeader("www-authenticate", 'Basic realm="fgrpo"');
    if (refusal) return reply(response, refusal.status, refusal.reason);
    if (method !== "GET" && method !== "HEAD") {
      return reply(response.setHeader("allow", "GET, HEAD"), 405, "This server can only be read.");
    }
    switch (url.split("?")[0]) {
      case "/":
        return reply(response, 200, renderPage(this.#source.view()), "text/html; charset=utf-8");
      case "/events":
        return method === "GET" ? this.#feed.add(response) : reply(response, 200, "", "text/event-stream");
      case "/metrics": {
        const metrics = await this.#source.metrics();
        return metrics ? reply(response, 200, metrics.text, metrics.type) : reply(response, 503, "Starting.");
      }
      default:
        return reply(response, 404, "There is only the dashboard at / and Prometheus's /metrics.");
    }
  }
}

function reply(
  response: ServerResponse,
  status: number,
  body: string,
  type = "text/plain; charset=utf-8",
): void {
  if (response.headersSent) response.destroy();
  else response.writeHead(status, { "content-type": type }).end(body);
}
