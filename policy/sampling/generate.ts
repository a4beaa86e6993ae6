import { range } from "../../base/lists.ts";
import type { Backend, DeviceTensor } from "../../compute/backend.ts";
import { Tape } from "../autodiff/tape.ts";
import type { Grammar, GrammarState } from "../codec.ts";
import { columnsByToken } from "../columns.ts";
import type { Shortlist } from "../transformer/head.ts";
import { bucket, MASKED } from "../transformer/segment.ts";
import type { Transformer } from "../transformer/transformer.ts";
import { Decoder } from "./decoder.ts";
import type { Sampler } from "./draw.ts";

/** One prompt to complete, once for each sampler. All requests of a batch have equally many, and a grammar or none. */
export interface Request {
  readonly prompt: Int32Array;
  readonly grammar?: Grammar;
  readonly samplers: readonly Sampler[];
}

export interface GenerateSettings {
  readonly temperature: number;
  readonly maxTokens: number;
  readonly stopTokens: ReadonlySet<number>;
  /** Whether finished sequences leave the batch. Each new size is compiled, which only a large model repays. */
  readonly shrinksBatch?: boolean;
}

export interface Generated {
  readonly tokens: readonly number[];
  readonly logProbs: readonly number[];
}

/** A completion while it is written. */
class Sequence implements Generated {
  readonly tokens: number[] = [];
  readonly logProbs: number[] = [];
  state: GrammarState | undefined;
  /** The tokens that the model has yet to see. */
  unfed: number[];

  constructor(
    readonly request: Request,
    readonly sample: Sampler,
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

  /** While a finished sequence stays in the batch, it is fed padding. */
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
    const column = this.sample(probabilities);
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
  const all = padded.map((request, index) =>
    request.samplers.map((sample) => new Sequence(request, sample, settings, index >= requests.length))
  );
  const { head } = transformer;
  using tape = new Tape(backend);
  const decoder = await Decoder.start(tape, transformer, padded.map(({ prompt }) => prompt));
  const columnsOf = async (groups: readonly Sequence[][]): Promise<DeviceTensor | undefined> =>
    padded[0].grammar &&
    await head.columns(tape, groups.map(([{ request }]) => request.grammar?.alphabet ?? []));
  let [groups, sequences, columns] = [all, all.flat(), await columnsOf(all)];

  while (sequences.some((sequence) => !sequence.done)) {
    // Tokens that no completion has a choice in need no logits, and go in with the next pass.
    if (sequences.every((sequence) => sequence.done || sequence.forced !== undefined)) {
      for (const sequence of sequences) sequence.add(sequence.forced ?? 0, 0);
      continue;
    }
    const smaller = settings.shrinksBatch && halved(groups);
    if (smaller) {
      await decoder.keep(
        smaller.map(([member]) => groups.findIndex((group) => group.includes(member))),
        smaller.flat().map((sequence) => sequences.indexOf(sequence)),
      );
      [groups, sequences, columns] = [smaller, smaller.flat(), await columnsOf(smaller)];
    }
    using step = tape.branch();
    const unfed = sequences.map((sequence) => sequence.unfed.splice(0));
    const hidden = await decoder.feed(step, unfed);
    const lastRows = unfed[0].length > 1
      ? Int32Array.from(unfed, ({ length }, i) => (i + 1) * length - 1)
      : undefined;
    const queries = await head.queries(step, hidden, settings.temperature, lastRows);
    const probabilities = await head.probabilities(step, queries, columns && shortlistOf(sequences, columns));
    const length = probabilities.length / sequences.length;
    sequences.forEach((sequence, row) =>
      sequence.addFrom(probabilities.subarray(row * length, (row + 1) * length))
    );
  }
  return all.slice(0, requests.length);
}

/** The unfinished sequences, in groups of one size, if they fit in half of the batch. */
function halved(groups: readonly Sequence[][]): Sequence[][] | undefined {
  const unfinished = (group: readonly Sequence[]): number => group.filter(({ done }) => !done).length;
  const live = groups.filter(unfinished);
  const size = Math.max(...live.map(unfinished));
  if (2 * live.length * size > groups.length * groups[0].length) return undefined;
  return live.map((group) => group.toSorted((a, b) => Number(a.done) - Number(b.done)).slice(0, size));
}

function shortlistOf(sequences: readonly Sequence[], columns: DeviceTensor): Shortlist {
  const length = columns.shape[1];
  const bias = new Float32Array(sequences.length * length).fill(MASKED);
  sequences.forEach(({ request: { grammar }, state }, row) => {
    if (!grammar || !state) return;
    const columnOf = columnsByToken(grammar.alphabet);
    for (const token of state.allowed) bias[row * length + columnOf(token)] = 0;
  });
  return { columns, bias };
}
