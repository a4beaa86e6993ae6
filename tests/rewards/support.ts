import { loadConfig } from "../../coordinator/config.ts";
import { parseCompletion } from "../../ranking/parse.ts";
import { Rewards } from "../../rewards/rewards.ts";
import { exampleOf } from "../support/examples.ts";

export const EXAMPLE = exampleOf([..."ABCDEFGHIJKL"], ["A"]);

export const both = (slate: string, rank: string) => `<SLATE>${slate}</SLATE><RANK>${rank}</RANK>`;

export function groupOf(texts: string[], example = EXAMPLE) {
  return {
    example,
    completions: texts.map((text) => ({ text, ...parseCompletion(text, example, "two-block") })),
  };
}

/** A group with a completion for each letter, which is its slate and its rank. */
export const lettered = (letters: string) => groupOf([...letters].map((letter) => both(letter, letter)));

export const slateRewards = ({ completions }) => completions.map(({ slate }) => slate.reward);

export async function openModule(path: string, overrides: string[] = [], options = {}) {
  const config = await loadConfig(undefined, ["model.policy=item", `reward.module=${path}`, ...overrides]);
  return await Rewards.open(config, options);
}

/** A judge on loopback, which notes every request. `answer` may give a response in place of the reward 1. */
export function judge(answer: (body: string) => unknown = () => {}) {
  const seen = { requests: [] as { body: string; at: number }[], inFlight: 0, mostInFlight: 0 };
  const server = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, async (request) => {
    const body = await request.text();
    seen.requests.push({ body, at: performance.now() });
    seen.mostInFlight = Math.max(seen.mostInFlight, ++seen.inFlight);
    const response = await answer(body);
    seen.inFlight--;
    return response instanceof Response ? response : new Response("1");
  });
  const url = `http://127.0.0.1:${server.addr.port}/`;
  return Object.assign(seen, { url, [Symbol.asyncDispose]: () => server.shutdown() });
}

/** Modules that send each slate to the judge at `url`, by their file names. */
export const askingModules = (url: string) => ({
  "reward.ts": `export async function slate({ slate }) {
  const response = await fetch("${url}", { method: "POST", body: slate.join() });
  const text = await response.text();
  if (!response.ok) throw Object.assign(new Error("HTTP " + response.status), { response });
  return Number(text);
}`,
  "reward.py": `from urllib.request import ProxyHandler, build_opener
def slate(*, slate, **_):
    return float(build_opener(ProxyHandler({})).open("${url}", ",".join(slate).encode()).read())
`,
});

export function isRunning(pid: number) {
  const { stdout } = new Deno.Command("ps", { args: ["-o", "stat=", "-p", String(pid)] }).outputSync();
  return /^\s*[^Z\s]/.test(new TextDecoder().decode(stdout));
}
