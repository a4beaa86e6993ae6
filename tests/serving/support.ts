import { request } from "node:http";
import { text } from "node:stream/consumers";
import { once } from "node:events";
import { exampleToJson } from "../../data/examples.ts";
import { examples, itemPolicy } from "../policy/items.ts";
import { scratch } from "../support/scratch.ts";

export const LOOPBACK = { host: "127.0.0.1", port: 0, drainMs: 60_000 };
export const SERVING = { ...LOOPBACK, backend: "cpu", threads: 1, maxQueue: 1024 } as const;

const folder = scratch();
addEventListener("unload", () => folder[Symbol.dispose]());

/** A saved item model, with requests for it and the rankings that the policy itself gives them. */
export const MODEL = folder.path("model");
export const REQUESTS = examples.map(exampleToJson);
export const RANKINGS = await (async () => {
  using policy = await itemPolicy();
  await policy.save(MODEL);
  return (await policy.greedy(examples)).map(({ completions }) =>
    completions[0].answer.rank.map(({ name }) => name)
  );
})();

/** A request whose headers are sent and whose body is left open. Unlike `fetch`, it may name any host. */
export function begin(url: string, options = {}) {
  const outgoing = request(url, { method: "POST", agent: false, ...options });
  const reply = once(outgoing, "response").then(async ([response]) => ({
    status: response.statusCode,
    headers: response.headers,
    body: JSON.parse(await text(response)),
  }));
  outgoing.flushHeaders();
  return { outgoing, reply };
}

/** Posts bytes and text as they are, and anything else as JSON. */
export function post(url: string, body: unknown, headers = {}) {
  const { outgoing, reply } = begin(url, { headers });
  outgoing.end(typeof body === "string" || body instanceof Uint8Array ? body : JSON.stringify(body));
  return reply;
}

export function get(url: string, headers = {}) {
  const { outgoing, reply } = begin(url, { method: "GET", headers });
  outgoing.end();
  return reply;
}

export async function countsAt(server: string) {
  return (await get(`${server}/v1/status`)).body.requests;
}

export function asMessage({ candidates, ...request }) {
  return { ...request, candidates: candidates.map((id) => ({ id })) };
}
