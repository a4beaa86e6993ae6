import { exampleToJson } from "../../data/examples.ts";
import { twoHopExamples } from "./pointer.ts";
import { jsonLines, type scratch } from "./scratch.ts";

/** Follows "A is by B" twice from the question's name, so it needs both passages of a two-hop example. */
export function follow(prompt: string): string {
  const next = (name?: string) => new RegExp(`${name} is by (\\w+)`).exec(prompt)?.[1];
  return next(next(/maker of (\w+)/.exec(prompt)?.[1])) ?? "I do not know";
}

/** Two-hop questions with answers. Only the test has labels. */
export function writeQuestions(folder: ReturnType<typeof scratch>) {
  for (const [split, count] of Object.entries({ train: 64, validation: 24, test: 24 })) {
    const records = twoHopExamples(count, split).map((example) => ({
      ...exampleToJson(split === "test" ? example : { ...example, relevant: new Map() }),
      answer: follow([example.query, ...example.candidates.map(({ text }) => text)].join(" ")),
    }));
    folder.write(jsonLines(records), `data/${split}.jsonl`);
  }
  return folder.path("data");
}

/** An OpenAI-compatible API on loopback. With `echo`, it scores prompts as vLLM does. `intercept` may answer first. */
export function mockReader({ echo = true } = {}) {
  const serve = async (request: Request) => {
    const body = await request.json();
    const call = { path: new URL(request.url).pathname, key: request.headers.get("authorization"), body };
    reader.calls.push(call);
    const own = reader.intercept?.(call);
    if (own) return own;
    if (call.path === "/v1/chat/completions") return chatReply(follow(body.messages[0].content));
    if (!reader.echo) return apiError(404, "This is a chat model.");
    const tokens = ["<s>", ...body.prompt.match(/\s*\S{1,3}/g)];
    const logProb = body.prompt.endsWith(` ${follow(body.prompt)}`) ? -0.1 : -3;
    const token_logprobs = tokens.map((_, at) => at === 0 ? null : logProb);
    return Response.json({ choices: [{ text: body.prompt, logprobs: { tokens, token_logprobs } }] });
  };
  const server = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, serve);
  const reader = {
    url: `http://127.0.0.1:${server.addr.port}/v1`,
    echo,
    calls: [] as { path: string; key: string | null; body }[],
    intercept: undefined as ((call) => Response | undefined) | undefined,
    [Symbol.asyncDispose]: () => server.shutdown(),
  };
  return reader;
}

export const chatReply = (content: string | null, finish_reason = "stop") =>
  Response.json({ choices: [{ message: { role: "assistant", content }, finish_reason }] });

export const apiError = (status: number, message: string) =>
  Response.json({ error: { message } }, { status });
