import { readFileSync } from "node:fs";
import process from "node:process";
import { InputError } from "../../../base/errors.ts";
import type { Precision } from "../../../configs/schema/compute.ts";

const AVX2 = ["avx2", "fma", "f16c"] as const;
const AVX512 = ["avx512f", "avx512dq", "avx512bw", ...AVX2] as const;

/** What generated kernels may use, best first: the lanes of a vector, and the flags that the processor must have. */
export const INSTRUCTION_SETS = {
  avx512_bf16: { lanes: 16, flags: ["avx512_bf16", "avx512_vnni", ...AVX512] },
  avx512_vnni: { lanes: 16, flags: ["avx512_vnni", ...AVX512] },
  avx512: { lanes: 16, flags: AVX512 },
  avx_vnni: { lanes: 8, flags: ["avx_vnni", ...AVX2] },
  avx2: { lanes: 8, flags: AVX2 },
  none: { lanes: undefined, flags: [] },
} as const;

export type InstructionSet = keyof typeof INSTRUCTION_SETS;

/** What a graph is compiled for. */
export interface Target {
  readonly kernels: InstructionSet;
  readonly precision: Precision;
}

function processorFlags(): string[] {
  if (process.platform !== "linux" || process.arch !== "x64") return [];
  try {
    return readFileSync("/proc/cpuinfo", "utf8").match(/^flags\s*:(.*)$/m)?.[1].split(" ") ?? [];
  } catch {
    // A sandbox may hide the file, and Deno shows it only under --allow-all.
    return [];
  }
}

/** Best first. */
export function availableSets(): InstructionSet[] {
  const present = processorFlags();
  return (Object.keys(INSTRUCTION_SETS) as InstructionSet[])
    .filter((name) => INSTRUCTION_SETS[name].flags.every((flag) => present.includes(flag)));
}

/** @throws InputError if `FGRPO_KERNELS` is not among the available sets. */
export function chooseSet(): InstructionSet {
  const wanted = Deno.env.get("FGRPO_KERNELS");
  const available = availableSets();
  const chosen = wanted ? available.find((name) => name === wanted) : available[0];
  if (chosen) return chosen;
  throw new InputError(
    `FGRPO_KERNELS is ${JSON.stringify(wanted)}, but this machine allows only: ${available.join(", ")}.`,
  );
}

/** `wanted`, if `kernels` has the instructions for it. */
export function precisionOn(kernels: InstructionSet, wanted: Precision = "float32"): Precision {
  return kernels === "avx512_bf16" ? wanted : "float32";
}

/** Whether `kernels` has the instructions for dot products of integers. */
export function hasVnni(kernels: InstructionSet): boolean {
  return INSTRUCTION_SETS[kernels].flags.some((flag) => flag.endsWith("vnni"));
}
