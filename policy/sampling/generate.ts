import { chunks, range } from "../../base/lists.ts";
import type { Backend, DeviceTensor } from "../../compute/backend.ts";
import { Pass } from "../autodiff/pass.ts";
import type { Grammar, GrammarState } from "../codec.ts";
import { columnsByToken } from "../columns.ts";
import type { Shortlist } from "../transformer/head.ts";
import { bucket, MASKED } from "../transformer/segment.ts";
import type { Transformer } from "../transformer/transformer.ts";
import { Decoder } from "./decoder.ts";
import type { Chooser } from "./draw.ts";

/** One prompt to complete, once for each chooser. All requests of a batch have equally many, and a grammar or none. */
export interface Request {
  readonly prompt: Int32Array;
  readonly grammar?: Grammar;
  readonly choosers: readonly Chooser[];
}

export interface GenerateSettings {
  readonly temperature: number;
  readonly maxTokens: number;
  readonly stopTokens: ReadonlySet<number>;
}

export interface Generated {
  readonly tokens: readonly number[];
  readonly logProbs: readonly number[];
}

/** A completion while it is written. */
class Draft implements Generated {
  readonly tokens: number[] = [];
  readonly logProbs: number[] = [];
  state: GrammarState | undefined;
  /** The tokens that the model has yet to see. */
  unfed: number[];

  constructor(
    readonly request: Request,
    readonly choose: Chooser,
    readonly settings: GenerateSettings,
    public done: boolean,
  ) {
    this.state = request.grammar?.start;
    this.unfed = [request.prompt[request.prompt.length - 1]];
  }

  /** The next token, if the grammar leaves no choice. */
  get forced(): number | undefined {
    return this.state?.allowed.length === 1 ? this.state.allowed[0] : undefined;
  }

  /** A finished draft keeps pace with the batch on padding. */
  add(token: number, logProb: number): void {
    this.unfed.push(token);
    if (this.done) return;
    this.tokens.push(token);
    this.logProbs.push(logProb);
    this.state = this.state?.next(token);
    const ended = this.state ? this.state.allowed.length === 0 : this.settings.stopTokens.has(token);
    this.done = ended || this.tokens.length >= this.settings.maxTokens;
  }

  addFrom(probabilities: Float32Array): void {
    if (this.done) return this.add(0, 0);
    const column = this.choose(probabilities);
    if (!(probabilities[column] > 0)) {
      throw new Error("The model's output is not finite: its weights are damaged.");
    }
    this.add(this.request.grammar?.alphabet[column] ?? column, Math.log(probabilities[column]));
  }
}

/** Completes all requests as one batch, with each prompt computed once. */
export async function generate(
  backend: Backend,
  transformer: Transformer,
  requests: readonly Request[],
  settings: GenerateSettings,
): Promise<Generated[][]> {
  const padded = range(bucket(requests.length)).map((index) => requests[index] ?? requests[0]);
  const drafts = padded.flatMap((request, index) =>
    request.choosers.map((choose) => new Draft(request, choose, settings, index >= requests.length))
  );
  const { head } = transformer;
  using pass = new Pass(backend);
  const decoder = await Decoder.start(pass, transformer, padded.map(({ prompt }) => prompt));
  const columns = padded[0].grammar &&
    await head.columns(pass, padded.map(({ grammar }) => grammar?.alphabet ?? []));

  while (drafts.some((draft) => !draft.done)) {
    // Tokens that no completion has a choice in need no logits, and go in with the next pass.
    if (drafts.every((draft) => draft.done || draft.forced !== undefined)) {
      for (const draft of drafts) draft.add(draft.forced ?? 0, 0);
      continue;
    }
    using step = pass.branch();
    const unfed = drafts.map((draft) => draft.unfed.splice(0));
    const hidden = await decoder.feed(step, unfed);
    const lastRows = unfed[0].length > 1
      ? Int32Array.from(unfed, ({ length }, i) => (i + 1) * length - 1)
      : undefined;
    const queries = await head.queries(step, hidden, settings.temperature, lastRows);
    const probabilities = await head.probabilities(step, queries, columns && shortlistOf(drafts, columns));
    const length = probabilities.length / drafts.length;
    drafts.forEach((draft, row) => draft.addFrom(probabilities.subarray(row * length, (row + 1) * length)));
  }
  return chunks(drafts, requests[0].choosers.length).slice(0, requests.length);
}

function shortlistOf(drafts: readonly Draft[], columns: DeviceTensor): Shortlist {
  const length = columns.shape[1];
  const bias = new Float32Array(drafts.length * length).fill(MASKED);
  drafts.forEach(({ request: { grammar }, state }, row) => {
    if (!grammar || !state) return;
    const columnOf = columnsByToken(grammar.alphabet);
    for (const token of state.allowed) bias[row * length + columnOf(token)] = 0;
  });
  return { columns, bias };
}
