/** A prompt and its 8 completions, by our sampler and by llama.cpp, in turns. */
import { sum } from "../base/lists.ts";
import { effectivePrecision, openBackend } from "../compute/open.ts";
import { deviceEnvironment } from "../compute/placement.ts";
import { elementCount } from "../compute/shape.ts";
import { describePolicy } from "../policy/kinds.ts";
import { LanguagePolicy } from "../policy/language/policy.ts";
import { Tape } from "../policy/nn/autodiff/tape.ts";
import { adapterShapes, weightShapes } from "../policy/nn/transformer/shapes.ts";
import { buildLlamaCpp, LLAMA_CPP_VERSION, timeLlamaCpp } from "./llama_cpp.ts";
import {
  type BenchOptions,
  measureScript,
  type Report,
  summarize,
  temporaryFolder,
  timeRuns,
} from "./measure.ts";
import { setUpSteps } from "./rl_step.ts";
import { bandwidthGBps, matmulGflops, necessaryFlops } from "./roofline.ts";

/** Our side gets a process of its own, with the environment of a rollout actor. */
export async function run(options: BenchOptions): Promise<Report> {
  await buildLlamaCpp();
  const env = deviceEnvironment({ backend: "cpu", device: "cpu" }, Deno.env.toObject());
  return JSON.parse((await measureScript(import.meta.filename!, [JSON.stringify(options)], env)).stdout);
}

async function secondsOf(work: () => Promise<unknown>): Promise<number> {
  return (await timeRuns(work, { runs: 1, warmups: 0 }))[0] / 1000;
}

async function measure({ data }: BenchOptions): Promise<Report> {
  using folder = temporaryFolder();
  const { config, architecture, examples } = await setUpSteps(
    "recommendation",
    folder.path,
    data,
  );
  const { precision } = effectivePrecision(config.compute);
  await using backend = await openBackend({ backend: "cpu", precision });
  using policy = await LanguagePolicy.open(
    await describePolicy(config, { train: [], validation: [], test: [] }),
    backend,
  );
  const { lora, rollout: { group_size: completions, max_tokens: completionTokens } } = config;
  const valuesIn = (shapes: Map<string, readonly number[]>): number =>
    sum([...shapes.values()].map(elementCount));
  const weightBytes = 2 * valuesIn(weightShapes(architecture)) +
    4 * valuesIn(adapterShapes(architecture, lora));

  const turns: Record<string, number>[] = [];
  for (const [seed, example] of examples.entries()) {
    const { tokens } = policy.codec.prompt(example);
    const size = { promptTokens: tokens.length, completions, completionTokens };
    const seconds = await secondsOf(() => policy.sample([{ example, seed }]));
    const prefill = await secondsOf(async () => {
      using tape = new Tape(backend);
      const { layers } = await policy.transformer().prefill(tape, [tokens]);
      await backend.download(layers[0][0].keys);
    });
    const both = [await timeLlamaCpp(size, "on"), await timeLlamaCpp(size, "off")];
    const [theirs] = both.sort((a, b) => a.prefill + a.decode - b.prefill - b.decode);
    const [{ best: gflops }, bandwidth] = [
      await matmulGflops(precision),
      await bandwidthGBps(),
    ];
    const [all, ofPrompt] = [size, { ...size, completions: 0 }].map((size) =>
      necessaryFlops(architecture, lora.rank, size).sample / 1e9
    );
    const decode = seconds - prefill;
    turns.push({
      speedup: (theirs.prefill + theirs.decode) / seconds,
      promptTokens: tokens.length,
      seconds,
      prefillSeconds: prefill,
      decodeSeconds: decode,
      llamaCppSeconds: theirs.prefill + theirs.decode,
      llamaCppPrefillSeconds: theirs.prefill,
      llamaCppDecodeSeconds: theirs.decode,
      matmulGflops: gflops,
      bandwidthGBps: bandwidth,
      prefillShareOfPeakRate: ofPrompt / gflops / prefill,
      decodeShareOfPeakRate: (all - ofPrompt) / gflops / decode,
      decodeShareOfBandwidth: completionTokens * weightBytes / 1e9 / bandwidth / decode,
    });
  }
  const spreads = Object.keys(turns[0]).map((name) => [name, summarize(turns.map((turn) => turn[name]))]);
  return { precision, llamaCpp: LLAMA_CPP_VERSION, ...Object.fromEntries(spreads) };
}

if (import.meta.main) console.log(JSON.stringify(await measure(JSON.parse(Deno.args[0]))));
