import assert from "node:assert/strict";
import process from "node:process";
import type { Program } from "../../../compute/backend.ts";
import { openCpuBackend } from "../../../compute/cpu/backend.ts";
import { availableSets } from "../../../compute/cpu/x64/processor.ts";
import { assertEqualValues, evaluate, type Values } from "../support.ts";
import { emulateAvx512 } from "./emulation.ts";
import { guardPages } from "./guard_pages.ts";

/** A set that adds only VNNI to another changes no kernel but those of integers. */
export const SETS = availableSets().filter((name) => name !== "none" && !name.endsWith("vnni"));

/** Other platforms generate nothing. On this one, a processor without AVX2 fails. */
export function kernelTest(name: string, fn: () => Promise<void>) {
  Deno.test({ name, fn, ignore: process.platform !== "linux" || process.arch !== "x64" });
}

/** The outputs of a program, which must have the same bits on every instruction set and number of threads. */
export async function generated(program: Program, inputs: Record<string, Values>, threads = 3, sets = SETS) {
  const results = [];
  for (const options of [{ kernels: "avx2", threads: 1 }, ...sets.map((kernels) => ({ kernels, threads }))]) {
    await using backend = await openCpuBackend(options);
    results.push(await evaluate(backend, program, inputs));
  }
  const [expected, ...others] = results.map((result) => Object.values(result).map(({ data }) => data));
  for (const other of others) assertEqualValues(other, expected);
  return results[0];
}

export async function withoutGenerated(program: Program, inputs: Record<string, Values>) {
  await using backend = await openCpuBackend({ kernels: "none" });
  return await evaluate(backend, program, inputs);
}

/** The instruction sets that give the same bits, the first with 16 lanes. */
const ALIKE = {
  float32: ["avx512_bf16", "avx2", "avx2"],
  bfloat16: ["avx512_bf16", "avx512_bf16"],
  int16: ["avx512_vnni", "avx2", "avx512", ...availableSets().filter((name) => name === "avx_vnni")],
};

/** As `generated`, between guard pages, and with 16 lanes on any processor. */
export async function guarded(
  program: Program,
  inputs: Record<string, Values>,
  threads: number,
  arithmetic = "float32",
) {
  const precision = arithmetic === "int16" ? "bfloat16" : arithmetic;
  using _emulation = emulateAvx512();
  const run = async (side, options) => {
    using guard = guardPages(side);
    await using backend = await openCpuBackend({ precision, ...options });
    const outputs = await evaluate(backend, program, inputs);
    assert.ok(guard.tasks.length > 0, "nothing was generated");
    return outputs;
  };
  const results = await Array.fromAsync(
    ALIKE[arithmetic],
    (kernels, at) => at === 1 ? run("before", { kernels, threads: 1 }) : run("after", { kernels, threads }),
  );
  const [expected, ...others] = results.map((result) => Object.values(result).map(({ data }) => data));
  for (const other of others) assertEqualValues(other, expected);
  return results[0];
}
