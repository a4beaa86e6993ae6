/** Encoding against sentence-transformers: the same models and texts, in 32 bits and on all cores, taking turns. */
import { spawn } from "node:child_process";
import { once } from "node:events";
import { availableParallelism } from "node:os";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import { range, sum } from "../base/lists.ts";
import { Random } from "../base/random.ts";
import { stopwatch } from "../base/stopwatch.ts";
import { openBackend } from "../compute/open.ts";
import { type BertConfig, parseBertConfig } from "../policy/nn/encoder/config.ts";
import { TextEncoder } from "../policy/nn/encoder/encoder.ts";
import type { EncoderInput } from "../policy/nn/encoder/encoding.ts";
import { type EncoderFolder, openEncoderFolder } from "../policy/nn/encoder/folder.ts";
import { EncoderTokenizer } from "../policy/nn/encoder/tokenizer.ts";
import { pythonWithTorch } from "../scripts/python.ts";
import { resolveHubModel } from "../storage/hub/resolve.ts";
import { compareInt8 } from "./encoding_int8.ts";
import { median, type Report, summarize } from "./measure.ts";
import { matmulGflops } from "./roofline.ts";
import { inventText } from "./text.ts";

const MODELS = {
  crossEncoder: "cross-encoder/ms-marco-MiniLM-L6-v2",
  embedder: "sentence-transformers/all-MiniLM-L6-v2",
};
const PASSAGES = 64;
const ROUNDS = 3;
/** The default of sentence-transformers, and a size that pads less. The faster one counts. */
const BATCH_SIZES = [32, 8];
const TOLERANCE = 1e-4;

interface Pass {
  readonly seconds: number;
  /** For each input, its logit or the first value of its embedding. */
  readonly outputs: readonly number[];
}

interface Peer extends AsyncDisposable {
  encode(
    folder: EncoderFolder,
    inputs: EncoderInput[],
    batchSize: number,
  ): Promise<Pass & { versions: string }>;
}

export async function run(): Promise<Report> {
  await using peer = await startPeer();
  const { best: rooflineGflops } = await matmulGflops();
  let reports: Report = {};
  for (const [name, id] of Object.entries(MODELS)) {
    const source = { id, key: "model.encoder", revision: "main", download: true };
    const folder = await openEncoderFolder(await resolveHubModel(source, { check: parseBertConfig }));
    reports = {
      ...reports,
      [name]: await compare(folder, peer),
      ...folder.kind === "embedder" && await compareInt8(folder, inventInputs(folder)),
    };
  }
  return { ...reports, rooflineGflops };
}

async function compare(folder: EncoderFolder, peer: Peer): Promise<Report> {
  await using backend = await openBackend({ backend: "cpu" });
  using encoder = new TextEncoder(folder, backend);
  // Loading the weights is no part of the first pass.
  await encoder.encode([]);
  const inputs = inventInputs(folder);
  const encode = async (): Promise<Pass> => {
    const lap = stopwatch();
    const encodings = await encoder.encode(inputs);
    const outputs = encodings.map(({ score, vector }) => folder.kind === "embedder" ? vector[0] : score);
    return { seconds: lap(), outputs };
  };

  // The first passes compile our graphs, warm up the peer, and choose its batch size.
  const first = await encode();
  const { versions } = await peer.encode(folder, inputs.slice(0, 4), 4);
  const trials = [];
  for (const size of BATCH_SIZES) trials.push({ size, ...await peer.encode(folder, inputs, size) });
  const { size: batchSize, outputs } = trials.reduce((a, b) => a.seconds <= b.seconds ? a : b);
  const difference = Math.max(...outputs.map((value, index) => Math.abs(value - first.outputs[index])));
  if (!(difference <= TOLERANCE)) throw new Error(`The outputs of ${folder.path} differ by ${difference}.`);

  const [ours, theirs]: number[][] = [[], []];
  for (const _ of range(ROUNDS)) {
    ours.push((await encode()).seconds);
    theirs.push((await peer.encode(folder, inputs, batchSize)).seconds);
  }
  const tokenizer = await EncoderTokenizer.open(folder);
  const lengths = inputs.map((input) => tokenizer.tokenize(input, folder.maxTokens).ids.length);
  return {
    speedup: median(theirs) / median(ours),
    work: { inputs: inputs.length, tokens: summarize(lengths), largestDifference: difference },
    fgrpo: {
      seconds: summarize(ours),
      firstSeconds: first.seconds,
      tokensPerSecond: sum(lengths) / median(ours),
      gflops: sum(lengths.map((tokens) => flopsOf(folder.config, tokens))) / 1e9 / median(ours),
    },
    sentenceTransformers: { versions, batchSize, seconds: summarize(theirs) },
  };
}

/** The lengths of passages are log-normal around 80 words, much like those of Wikipedia's paragraphs. */
function inventInputs({ kind }: EncoderFolder): EncoderInput[] {
  const random = new Random("encoding");
  const text = (words: number): string => inventText(words, random);
  return range(PASSAGES).map(() => {
    const passage = text(Math.round(80 * Math.exp(0.5 * random.normal())));
    return kind === "embedder" ? [passage] : [text(8 + random.below(16)), passage];
  });
}

/** The operations in one input's matmuls, without padding. */
function flopsOf({ layers, width, feedForwardWidth }: BertConfig, tokens: number): number {
  return 2 * layers * tokens * width * (4 * width + 2 * feedForwardWidth + 2 * tokens);
}

async function startPeer(): Promise<Peer> {
  const python = await pythonWithTorch();
  const child = spawn(python.executable, [fileURLToPath(new URL("./encoding.py", import.meta.url))], {
    env: { ...Deno.env.toObject(), ...python.env },
    stdio: ["pipe", "pipe", "inherit"],
  });
  const closed = once(child, "close");
  const answers = createInterface({ input: child.stdout })[Symbol.asyncIterator]();
  return {
    async encode({ path, kind }, inputs, batchSize): ReturnType<Peer["encode"]> {
      const job = { folder: path, kind, inputs, batchSize, threads: availableParallelism() };
      child.stdin.write(JSON.stringify(job) + "\n");
      const { done, value } = await answers.next();
      if (done) throw new Error("sentence-transformers ended without an answer.");
      return JSON.parse(value);
    },
    async [Symbol.asyncDispose](): Promise<void> {
      child.stdin.end();
      await closed;
    },
  };
}
