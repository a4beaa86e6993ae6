/** A slate earns by how well a language model, the reader, answers the question from it. */
import { InputError } from "../base/errors.ts";
import { mean, sum } from "../base/lists.ts";
import type { RewardSettings } from "../configs/schema/method.ts";
import { type Example, passageText } from "../ranking/example.ts";
import { answerF1, answersIn, holdersOf } from "../ranking/gold_answers.ts";
import type { Phase } from "../ranking/names.ts";
import { RewardError } from "./failure.ts";
import type { ApiSettings, ReaderReply, ReaderRequest } from "./reader_api.ts";
import type { Client, Connect, Earned, Reward, RewardInput } from "./reward.ts";

/** Its answer is longer than the one token that a server without `echo` may give. */
const PROBE = {
  question: "Where is the key?",
  passages: ["The key is under the third flower pot."],
  answer: "under the third flower pot",
};

export class ReaderReward implements Reward {
  /** The ranking keeps its built-in reward. Without labels that is 0, so it stays in the slate's order. */
  readonly phases: readonly Phase[] = ["slate"];

  /** What the server can do is stored like any result, so a resumed run scores as it began. */
  static async open(settings: RewardSettings, connect: Connect): Promise<ReaderReward> {
    const { reader_url, reader_model, reader_tokens, reader_temperature } = settings;
    const api: ApiSettings = { reader_url, reader_model, reader_tokens, reader_temperature };
    const client = await connect<ReaderRequest, ReaderReply>({
      label: "reward.reader_url",
      module: import.meta.resolve("./reader_api.ts"),
      name: "ReaderApi",
      args: [api],
      // A named reader is the same wherever its server has moved.
      fingerprint: JSON.stringify([reader_model ?? reader_url, reader_tokens, reader_temperature]),
    });
    const prompt = promptOf(settings.reader_prompt, PROBE.question, PROBE.passages);
    const probe = (request: ReaderRequest, advice: string): Promise<ReaderReply> =>
      client.ask(request, { purpose: "start" }).catch((error) => {
        if (!(error instanceof RewardError)) throw error;
        throw new InputError(`reward.reader_url: ${reader_url} failed: ${error.failure.message}\n${advice}`);
      });
    await probe({ prompt }, "Check that it runs, and check reward.reader_model and OPENAI_API_KEY.");
    const { logProbs } = settings.reader_score === "f1" ? { logProbs: undefined } : await probe(
      { prompt, answer: PROBE.answer, isProbe: true },
      'To ask it for replies alone, set reward.reader_score = "f1".',
    );
    return new ReaderReward(settings, client, logProbs ? "likelihood" : "f1");
  }

  private constructor(
    private readonly settings: RewardSettings,
    private readonly client: Client<ReaderRequest, ReaderReply>,
    /** What sampled slates earn by. Validation and the test always read replies, since those are what users get. */
    readonly score: "likelihood" | "f1",
  ) {}

  get note(): string {
    return this.score === "likelihood"
      ? "Sampled slates earn by the reader's likelihood of the answer. Validation and the test go by the F1 of its reply."
      : "Slates earn by the F1 of the reader's reply.";
  }

  async earn(_: Phase, { example, slate, builtIn }: RewardInput, purpose: string): Promise<Earned> {
    if (example.unanswerable) return { reward: builtIn };
    const { reader_prompt, passage_cost, slate_cap, over_cap_penalty } = this.settings;
    const read = new Set(slate.slice(0, slate_cap));
    // In an order of their own, so that equal sets share a call.
    const passages = example.candidates.filter(({ id }) => read.has(id)).map(passageText).sort();
    const prompt = promptOf(reader_prompt, example.query, passages);
    const answers = answersIn(example.fields);
    const cost = passage_cost * slate.length + (slate.length > slate_cap ? over_cap_penalty : 0);

    if (this.score === "likelihood" && purpose !== "evaluation") {
      const { logProbs } = await this.client.ask({ prompt, answer: likeliest(answers, example) }, {
        purpose,
      });
      return { reward: (logProbs ? Math.exp(mean(logProbs)) : 0) - cost };
    }
    const { text = "", tooLong } = await this.client.ask({ prompt }, { purpose });
    const f1 = answerF1(text, answers);
    const words = sum(passages.map((passage) => passage.match(/\S+/g)?.length ?? 0));
    return {
      reward: f1 - cost,
      measures: { reader_f1: f1, passages: passages.length, words, ...tooLong && { too_long: 1 } },
    };
  }
}

/** One pass, so that a passage which holds `{question}` stays as it is. */
function promptOf(template: string, question: string, passages: readonly string[]): string {
  return template.replace(
    /\{(question|passages)\}/g,
    (_, name) => name === "question" ? question : passages.join("\n\n"),
  );
}

/** Each answer's likelihood would take a call, so one stands for all: the first that the pool holds, if any. */
function likeliest(answers: readonly string[], example: Example): string {
  if (answers.length === 1) return answers[0];
  return answers.find((answer) => holdersOf(example, [answer]).length > 0) ?? answers[0];
}
