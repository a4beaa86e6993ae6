import { devicesOf, type Placement } from "../compute/placement.ts";
import type { Config } from "../configs/config.ts";
import { type BackendReport, candidatePlacements, probe } from "./backends.ts";
import { estimateMemory, type MemoryReport, placementsOf } from "./fit.ts";
import { type Needs, transformerNeeds } from "./memory.ts";
import { pointerNeeds } from "./pointer_memory.ts";
import { deviceName, sizeText } from "./units.ts";
import { workloadOf } from "./workload.ts";

export interface DoctorOptions {
  /** With a config, only its back ends and devices are tried, and its memory is estimated. */
  readonly config?: Config;
  /** Try no back end, as when the config is meant for another machine. */
  readonly memoryOnly?: boolean;
  /** The memory of each GPU, in place of what the driver says. */
  readonly gpuBytes?: number;
}

export interface Diagnosis {
  readonly backends: readonly BackendReport[];
  readonly memory?: MemoryReport;
  /** What stands in the way. A back end that is missing counts only if the config needs it. */
  readonly problems: readonly string[];
}

export async function diagnose({ config, memoryOnly, gpuBytes }: DoctorOptions = {}): Promise<Diagnosis> {
  const memory = config && await estimateMemory(config, await needsOf(config), gpuBytes);
  const placements = memoryOnly ? [] : config ? distinct(placementsOf(config)) : await candidatePlacements();
  const backends: BackendReport[] = [];
  // One at a time, or they would slow each other.
  for (const placement of placements) backends.push(await probe(placement));

  const failing = backends.filter(({ state, backend }) =>
    state === "broken" || (state === "missing" && (config || backend === "cpu"))
  );
  const overfull = memory?.devices.filter(({ fits }) => fits === false) ?? [];
  const problems = [
    ...failing.map(({ backend, device, state }) =>
      `The ${backend} back end on ${deviceName(device)} is ${state}.`
    ),
    ...overfull.map(({ device, bytes, capacity = 0 }) =>
      `${device === "cpu" ? "Main memory" : deviceName(device)} has ${sizeText(capacity)} of the ` +
      `${sizeText(bytes)} needed. Set lora.rank or learner.devices, run fewer actors there, ` +
      "or lower learner.micro_batch_tokens."
    ),
  ];
  return { backends, memory, problems };
}

async function needsOf(config: Config): Promise<Needs> {
  return ["item", "language"].includes(config.model.policy)
    ? transformerNeeds(config, await workloadOf(config))
    : await pointerNeeds(config);
}

function distinct(placements: readonly (Placement & { name: string })[]): Placement[] {
  const alike = Map.groupBy(placements, (placement) => `${placement.backend} ${devicesOf(placement)}`);
  return [...alike.values()].map((same) => same.at(-1)!).map(({ name: _, ...placement }) => placement);
}
