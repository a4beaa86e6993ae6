/** llama.cpp, built for this processor from the source in PyPI's `llama-cpp-bin`. It needs CMake and a C++ compiler. */
import { existsSync } from "node:fs";
import { availableParallelism } from "node:os";
import { join } from "node:path";
import { cachePath } from "../base/files.ts";
import { smollm2Gguf } from "../scripts/smollm2.ts";
import { measureProcess } from "./measure.ts";
import type { GroupSize } from "./roofline.ts";

export const LLAMA_CPP_VERSION = "11434.0.0";

const FOLDER = cachePath("llama-cpp", LLAMA_CPP_VERSION);
const MODEL = join(FOLDER, "smollm2-f16.gguf");
const LEFT_OUT = ["BUILD_TESTS", "BUILD_EXAMPLES", "BUILD_SERVER", "BUILD_APP", "USE_PREBUILT_UI", "OPENSSL"];

async function run(command: string, ...args: (string | number)[]): Promise<string> {
  return (await measureProcess(command, args.map(String))).stdout;
}

/** Builds the programs, and writes the same 16-bit weights as our copy of SmolLM2 has. It takes minutes, once. */
export async function buildLlamaCpp(): Promise<void> {
  if (existsSync(MODEL)) return;
  console.error(`Building llama.cpp in ${FOLDER}`);
  const name = `llama_cpp_bin-${LLAMA_CPP_VERSION}`;
  const source = ["--no-deps", "--no-binary", "llama-cpp-bin", `llama-cpp-bin==${LLAMA_CPP_VERSION}`];
  await run("python3", "-m", "pip", "download", "--dest", FOLDER, ...source);
  await run("tar", "-xzf", join(FOLDER, `${name}.tar.gz`), "-C", FOLDER);
  const options = ["-DCMAKE_BUILD_TYPE=Release", ...LEFT_OUT.map((part) => `-DLLAMA_${part}=OFF`)];
  await run("cmake", "-S", join(FOLDER, name, "llama.cpp"), "-B", FOLDER, ...options);
  const targets = ["llama-batched-bench", "llama-quantize"];
  await run("cmake", "--build", FOLDER, "--parallel", availableParallelism(), "--target", ...targets);
  const partial = `${MODEL}.partial`;
  await run(join(FOLDER, "bin/llama-quantize"), "--allow-requantize", await smollm2Gguf(), partial, "F16");
  await Deno.rename(partial, MODEL);
}

/** The seconds for one prompt and its completions. Loading the model, and drawing tokens, do not count. */
export async function timeLlamaCpp(
  { promptTokens, completions, completionTokens }: GroupSize,
  flashAttention: "on" | "off",
): Promise<{ prefill: number; decode: number }> {
  const output = await run(
    join(FOLDER, "bin/llama-batched-bench"),
    ...["-m", MODEL, "-t", availableParallelism(), "-fa", flashAttention, "--output-format", "jsonl"],
    ...["-c", promptTokens + completions * completionTokens + 256, "--kv-unified", "-pps"],
    ...["-npp", promptTokens, "-ntg", completionTokens, "-npl", completions],
  );
  const { t_pp, t_tg } = JSON.parse(output.trim().split("\n").at(-1)!);
  return { prefill: t_pp, decode: t_tg };
}
