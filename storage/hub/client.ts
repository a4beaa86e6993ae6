import { HubApiError, listFiles } from "@huggingface/hub";
import { setTimeout as sleep } from "node:timers/promises";
import { z } from "zod";
import { fetchWithIdleTimeout } from "../../base/fetch.ts";
import { COMMIT } from "./cache.ts";
import { hubEndpoint } from "./environment.ts";

const REDIRECTS = [301, 302, 303, 307, 308];
const MAX_REDIRECTS = 10;

/** As in Python's client. */
const RETRIED = [408, 429, 500, 502, 503, 504];
const MAX_RETRIES = 5;
const MAX_BACKOFF_SECONDS = 8;
/** The hub counts requests in windows of five minutes, so a longer wait would not be for its rate limit. */
const MAX_WAIT_SECONDS = 600;

export interface HubFile {
  readonly path: string;
  readonly size: number;
  /** SHA-256 for a file in Git LFS, and else the id that Git gives it. */
  readonly checksum: string;
  readonly inLfs: boolean;
}

/** The requests to the hub about one model. */
export class HubClient {
  readonly #endpoint = hubEndpoint();

  constructor(readonly id: string, private readonly token?: string, readonly signal?: AbortSignal) {}

  async commitOf(revision: string): Promise<string> {
    if (COMMIT.test(revision)) return revision;
    const response = await this.#get(`api/models/${this.id}/revision/${encodeURIComponent(revision)}`);
    const info = z.object({ sha: z.string().regex(COMMIT) }).safeParse(await response.json());
    if (!info.success) throw new Error(`the hub names no commit for ${revision}`);
    return info.data.sha;
  }

  async files(commit: string): Promise<Map<string, HubFile>> {
    const fetch: typeof globalThis.fetch = (url) => this.#fetch(new URL(String(url)));
    const hubUrl = this.#endpoint;
    const entries = listFiles({ repo: this.id, revision: commit, recursive: true, hubUrl, fetch });
    const files = new Map<string, HubFile>();
    for await (const { type, path, size, oid, lfs } of entries) {
      if (type !== "file") continue;
      // The checksum becomes a file name.
      const checksum = lfs?.oid ?? oid ?? "";
      // Anyone may list a gated model's files, but the checksums are then masked.
      if (/^\*+$/.test(checksum)) throw new HubApiError(hubUrl, 403, undefined, "the model is gated");
      if (!/^[0-9a-f]{40,64}$/.test(checksum)) throw new Error(`the hub lists no checksum for ${path}`);
      files.set(path, { path, size, checksum, inLfs: lfs !== undefined });
    }
    return files;
  }

  /** A file from byte `from` on. `start` is 0 instead if the server ignores ranges. */
  async read(
    commit: string,
    { path }: HubFile,
    from: number,
  ): Promise<{ start: number; body: ReadableStream<Uint8Array> }> {
    const name = path.split("/").map(encodeURIComponent).join("/");
    const range = from > 0 ? { range: `bytes=${from}-` } : undefined;
    const { status, body } = await this.#get(`${this.id}/resolve/${commit}/${name}`, range);
    return { start: status === 206 ? from : 0, body: body ?? ReadableStream.from([]) };
  }

  async #get(path: string, headers?: Record<string, string>): Promise<Response> {
    const response = await this.#fetch(new URL(`${this.#endpoint}/${path}`), headers);
    if (response.ok) return response;
    await response.body?.cancel();
    throw new HubApiError(response.url, response.status, undefined, `the hub answered ${response.status}`);
  }

  /** Follows redirects itself, so that the token goes to the hub's own origin and to no other. */
  async #fetch(url: URL, headers: Record<string, string> = {}): Promise<Response> {
    for (let redirects = 0; redirects <= MAX_REDIRECTS; redirects++) {
      const signed = this.token !== undefined && url.origin === new URL(this.#endpoint).origin;
      const response = await this.#fetchPatiently(url, {
        headers: signed ? { ...headers, authorization: `Bearer ${this.token}` } : headers,
        redirect: "manual",
        signal: this.signal,
      });
      const location = response.headers.get("location");
      if (!REDIRECTS.includes(response.status) || location === null) return response;
      await response.body?.cancel();
      url = new URL(location, url);
      if (!/^https?:$/.test(url.protocol)) throw new Error(`the hub redirects to a ${url.protocol} address`);
    }
    throw new Error(`the hub redirects more than ${MAX_REDIRECTS} times`);
  }

  /** Asks a busy server again, after as long as it says, or else with exponential back-off. */
  async #fetchPatiently(url: URL, init: RequestInit): Promise<Response> {
    for (let retries = 0;; retries++) {
      const response = await fetchWithIdleTimeout(url, init);
      const seconds = secondsAskedFor(response) ?? Math.min(2 ** retries, MAX_BACKOFF_SECONDS);
      if (!RETRIED.includes(response.status) || retries === MAX_RETRIES || seconds > MAX_WAIT_SECONDS) {
        return response;
      }
      await response.body?.cancel();
      console.error(`The hub answered ${response.status}. Trying again in ${seconds} s`);
      await sleep(1000 * seconds, undefined, { signal: this.signal });
    }
  }
}

/** From `RateLimit: "api";r=0;t=55`, whose time is rounded down, or from `Retry-After`. */
function secondsAskedFor({ headers, status }: Response): number | undefined {
  const reset = /;\s*r\s*=\s*0\s*;\s*t\s*=\s*(\d+)/.exec(headers.get("ratelimit") ?? "")?.[1];
  if (status === 429 && reset !== undefined) return Number(reset) + 1;
  const after = headers.get("retry-after") ?? "";
  return /^\d+$/.test(after) ? Number(after) : undefined;
}
