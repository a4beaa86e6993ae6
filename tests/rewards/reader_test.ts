import assert from "node:assert/strict";
import { range } from "../../base/lists.ts";
import { Random } from "../../base/random.ts";
import { loadConfig } from "../../coordinator/config.ts";
import { parseExample } from "../../data/examples.ts";
import { ReaderReward } from "../../rewards/reader.ts";
import { answerLogProbs, ReaderApi } from "../../rewards/reader_api.ts";
import { apiError, chatReply, mockReader, writeQuestions } from "../support/reader.ts";
import { refused, scratch } from "../support/scratch.ts";

const example = parseExample(
  {
    id: "q",
    query: "Where is the maker of ab from?",
    answers: ["nowhere", "ef"],
    candidates: [
      { id: "1", text: "cd is by ef." },
      { id: "2", title: "ab", text: "ab is by cd." },
      { id: "3", text: "$& {question}" },
    ],
  },
  "test",
  { labelled: "optional" },
);

/** The reward with its calls made in this process, once each. */
async function open(url: string, ...keys: string[]) {
  using folder = scratch();
  const config = await loadConfig(undefined, [
    `data.dir=${writeQuestions(folder)}`,
    `reward.reader_url=${url}`,
    ...keys,
  ]);
  const reward = await ReaderReward.open(config.reward, ({ args: [settings] }) => {
    const api = new ReaderApi(settings);
    return Promise.resolve({ ask: (request) => api.respond(request) });
  });
  const earn = (slate: string[], purpose = "rl") =>
    reward.earn("slate", { example, slate, rank: [], text: "", builtIn: 0 }, purpose);
  return { score: reward.score, earn };
}

Deno.test("a slate earns the answer's likelihood less its cost, and is evaluated by the reply", async () => {
  await using reader = mockReader();
  const { earn } = await open(reader.url, "reward.passage_cost=0.125", "reward.reader_model=m");
  assert.deepEqual(await earn(["2", "1"]), { reward: Math.exp(-0.1) - 0.25 });
  assert.deepEqual(await earn(["1", "1", "stray"]), { reward: Math.exp(-3) - 0.375 });
  assert.deepEqual(await earn(["1", "2"], "evaluation"), {
    reward: 0.75,
    measures: { reader_f1: 1, passages: 2, words: 9 },
  });
  const [scored, _, asked] = reader.calls.slice(-3).map(({ body }) => body);
  assert.equal(scored.prompt, `${asked.messages[0].content} ef`);
  assert.deepEqual([scored.model, scored.echo, scored.max_tokens, asked.temperature], ["m", true, 0, 0]);
});

Deno.test("a server that cannot score a prompt is asked for replies, but one that is busy is not mistaken for it", async () => {
  await using reader = mockReader();
  const scoreWith = async (response: () => Response) => {
    reader.intercept = ({ path }) => path === "/v1/completions" ? response() : undefined;
    return (await open(reader.url)).score;
  };
  const noEcho = { choices: [{ logprobs: { tokens: [" So"], token_logprobs: [-1] } }] };
  for (
    const response of [
      () => apiError(404, "Not found"),
      () => apiError(500, "Only no echo is supported"),
      () => Response.json(noEcho),
      () => Response.json({ choices: [{ logprobs: { content: [] } }] }),
    ]
  ) assert.equal(await scoreWith(response), "f1");
  for (const status of [429, 503]) {
    await assert.rejects(scoreWith(() => apiError(status, "Busy")), { status });
  }
  reader.intercept = undefined;
  assert.equal((await open(reader.url, "reward.reader_score=f1")).score, "f1");
});

Deno.test("the prompt can be replaced, and passages stay text in it", async () => {
  await using reader = mockReader({ echo: false });
  const { earn } = await open(reader.url, "reward.reader_prompt={passages} | {question}");
  await earn(["1", "3"]);
  assert.equal(
    reader.calls.at(-1)!.body.messages[0].content,
    `$& {question}\n\ncd is by ef. | ${example.query}`,
  );
  await refused(open(reader.url, "reward.reader_prompt={question}"), /reader_prompt.*\{passages\}/);
  await refused(open("http://me:secret@127.0.0.1/v1"), /reader_url.*OPENAI_API_KEY/);
});

Deno.test("thinking is not part of a reply, and a slate that the reader cannot hold earns nothing", async () => {
  await using reader = mockReader({ echo: false });
  const { earn } = await open(reader.url, "reward.passage_cost=0");
  reader.intercept = () => chatReply("<think>Is it cd?</think> EF.");
  assert.equal((await earn(["1"])).reward, 1);
  reader.intercept = () => chatReply("<think>It is ef", "length");
  await assert.rejects(earn(["1"]), /Raise reward\.reader_tokens/);
  reader.intercept = () => apiError(400, "This model's maximum context length is 8 tokens.");
  const { reward, measures } = await earn(["1", "2"]);
  assert.deepEqual([reward, measures!.too_long], [0, 1]);
});

Deno.test("an answer's tokens are found however the echo is cut", () => {
  const random = new Random("echo");
  const pieces = (text: string): string[] => {
    const length = 2 + random.below(4);
    return text === "" ? [] : [text.slice(0, length), ...pieces(text.slice(length))];
  };
  for (const _ of range(200)) {
    const answer = range(1 + random.below(4)).map(() => ["Answer:", "Zürich", "7"][random.below(3)]).join(
      " ",
    );
    const [before, after] = [["<s>", ...pieces(`Is it ${answer}? Answer:`)], pieces(` ${answer}`)];
    const logProbs = [...before.map((_, at) => at === 0 ? null : -9), ...after.map((_, at) => -at)];
    assert.deepEqual(answerLogProbs([...before, ...after], logProbs, answer), logProbs.slice(before.length));
  }
});
