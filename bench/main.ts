import { availableParallelism, cpus, totalmem } from "node:os";
import { Argument, Command } from "commander";
import { deviceOption } from "../cli/options.ts";
import type { BenchOptions, Report } from "./measure.ts";
import { linesOf } from "./print.ts";

interface Benchmark {
  readonly summary: string;
  readonly load: () => Promise<{ run(options: BenchOptions): Promise<Report> }>;
  /** Too long or too large to run unless it is named. */
  readonly onRequest?: boolean;
}

const BENCHMARKS: Record<string, Benchmark> = {
  recommendation: {
    summary: "a whole RL step against TRL, with prompts of 450 tokens and completions of 100",
    load: async () => (await import("./against_trl.ts")).recommendation,
  },
  evidence: {
    summary: "a whole RL step against TRL, with prompts of 2,500 tokens and completions of 30",
    load: async () => (await import("./against_trl.ts")).evidence,
  },
  sampling: {
    summary: "a prompt and 8 completions against llama.cpp, which it first builds",
    load: () => import("./sampling.ts"),
  },
  kernels: {
    summary: "an RL step with generated kernels in each precision, and with none",
    load: () => import("./kernels.ts"),
  },
  sharing: { summary: "an RL step beside other busy processes", load: () => import("./sharing.ts") },
  encoding: {
    summary: "the encoder against ONNX Runtime, in int8 and in 32 bits; downloads 200 MB",
    load: () => import("./encoding.ts"),
    onRequest: true,
  },
  growth: { summary: "ten times the prompt, the pool and the data", load: () => import("./growth.ts") },
  largeModel: {
    summary: "the memory of a LoRA step of a model of Qwen3-4B's shape; needs 20 GB, and 9 GB of disk",
    load: () => import("./large_model.ts"),
    onRequest: true,
  },
  h100: {
    summary: "Qwen3-4B compiled for H100s: memory, collectives and an estimate of a step; downloads 2 GB",
    load: () => import("./h100/step.ts"),
    onRequest: true,
  },
  xlaStep: {
    summary: "whole RL steps on xla against TRL on the same --device",
    load: () => import("./xla_step.ts"),
    onRequest: true,
  },
  updates: {
    summary: "the bytes downloaded and sent in a step that trains all of SmolLM2 in bfloat16, on xla",
    load: () => import("./xla_updates.ts"),
    onRequest: true,
  },
  prepare: {
    summary: "importing logs of 1 and 10 million rows",
    load: () => import("./prepare.ts"),
    onRequest: true,
  },
  prepareQueries: {
    summary: "BM25 pools for 5,000 and 50,000 queries, from twice as many passages",
    load: async () => (await import("./prepare.ts")).queries,
    onRequest: true,
  },
  compiledStep: {
    summary: "the compiled training step against TensorFlow.js's wasm back end",
    load: () => import("./compiled_step.ts"),
  },
  actorCalls: { summary: "small calls to an actor, against Ray", load: () => import("./actor_calls.ts") },
  broadcast: {
    summary: "weights of 1 MB to 1 GB to 1, 2 and 4 actors",
    load: () => import("./broadcast.ts"),
  },
  scale: { summary: "the coordinator with 1 to 256 simulated actors", load: () => import("./scale.ts") },
  soak: {
    summary: "memory, handles and JetStream storage over ten times the item model's default steps",
    load: () => import("./soak.ts"),
    onRequest: true,
  },
  monitoring: {
    summary: "what the dashboard and event files cost a step, over a long run",
    load: () => import("./monitoring.ts"),
  },
  serving: { summary: "64 clients of fgrpo serve for a minute", load: () => import("./serving.ts") },
  reranking: {
    summary: "20, 100 and 1,000 passages through fgrpo serve, against the bare encoder; downloads 90 MB",
    load: () => import("./reranking.ts"),
    onRequest: true,
  },
  pointerTraining: {
    summary: "the evidence recipe's training on 2,704 questions, after encoding; downloads 90 MB",
    load: () => import("./pointer_training.ts"),
    onRequest: true,
  },
  newItems: {
    summary: "a prepared log in --data, on items that a user never bought, against implicit's ALS and EASE",
    load: async () => (await import("./shop.ts")).newItems,
    onRequest: true,
  },
  largeLog: {
    summary: "5 million rows through prepare, a short run and recommend, beside implicit's speed",
    load: async () => (await import("./shop.ts")).largeLog,
    onRequest: true,
  },
  catalogue: {
    summary: "fgrpo serve retrieving from 100,000 items and from a million; needs 6 GB",
    load: () => import("./catalogue.ts"),
    onRequest: true,
  },
};

async function runAll(names: readonly string[], json: boolean, options: BenchOptions): Promise<void> {
  const machine = { cpu: cpus()[0].model, cores: availableParallelism(), memoryGB: totalmem() / 1e9 };
  const reports: Record<string, Report> = { machine };
  if (!json) console.log(linesOf({ machine }).join("\n"));
  for (const name of names) {
    console.error(`Measuring ${name}: ${BENCHMARKS[name].summary}`);
    reports[name] = await (await BENCHMARKS[name].load()).run(options);
    if (!json) console.log(linesOf({ [name]: reports[name] }).join("\n"));
  }
  if (json) console.log(JSON.stringify(reports, null, 2));
}

const entries = Object.entries(BENCHMARKS);
const usual = entries.filter(([, { onRequest }]) => !onRequest).map(([name]) => name);
const catalogue = entries.map(([name, { summary, onRequest }]) =>
  `  ${name.padEnd(17)}${summary}${onRequest ? " (only when named)" : ""}`
);

await new Command("deno task bench")
  .description("Measure speed and memory. Use an otherwise idle machine.")
  .addArgument(new Argument("[names...]", "which benchmarks to run").choices(Object.keys(BENCHMARKS)))
  .option("--json", "print one JSON object")
  .option(
    "--data <dir>",
    "prepared data for newItems, and for the prompts of recommendation, evidence, sampling and sharing",
  )
  .addOption(deviceOption())
  .addHelpText("after", `\nBenchmarks:\n${catalogue.join("\n")}`)
  .exitOverride((error) => Deno.exit(error.exitCode === 0 ? 0 : 2))
  .action((names: string[], { json = false, data, device }) =>
    runAll(names.length > 0 ? names : usual, json, { data, device })
  )
  .parseAsync(Deno.args, { from: "user" });
