import { alignColumns } from "../base/align.ts";
import { printable } from "../base/text.ts";
import { devicesOf } from "../compute/placement.ts";
import type { BackendReport } from "./backends.ts";
import type { Diagnosis } from "./doctor.ts";
import type { MemoryReport } from "./fit.ts";
import { deviceName, sizeText } from "./units.ts";

const COUNT = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const FIGURE = new Intl.NumberFormat("en", { maximumSignificantDigits: 2 });

export function diagnosisToText({ backends, memory }: Diagnosis): string {
  const sections = backends.length > 0 ? backendSections(backends) : [];
  return sections.concat(memory ? memorySections(memory) : []).join("\n\n");
}

function backendSections(reports: readonly BackendReport[]): string[] {
  const rows = reports.map((report) => [
    report.backend,
    String(devicesOf(report)),
    report.state,
    ...(report.state !== "ok" ? ["", "", "", ""] : [
      report.error.toExponential(0),
      FIGURE.format(report.gigaflops),
      FIGURE.format(report.microsecondsPerOperation),
      printable(report.description),
    ]),
  ]);
  const reasons = reports.flatMap((report) =>
    report.state === "ok"
      ? []
      : [`${report.backend} on ${deviceName(report.device)}: ${printable(report.reason)}`]
  );
  return [
    alignColumns([["Back end", "Device", "State", "Error", "GFLOP/s", "µs/op", "Runs on"], ...rows]),
    ...reasons,
  ];
}

function memorySections(
  { parameters, promptTokens, completionTokens, processes, devices }: MemoryReport,
): string[] {
  const { frozen, trainable } = parameters;
  const [all, trained] = [frozen + trainable, trainable].map(COUNT.format);
  return [
    `Estimated peak memory, for ${all} parameters (${trained} trained), ` +
    `prompts of ${promptTokens} tokens and completions of ${completionTokens}:`,
    alignColumns([
      ["Process", "Back end", "Device", "Weights", "State", "Working"],
      ...processes.map((process) => [
        ...[process.name, process.backend, String(devicesOf(process))],
        ...[process.weights, process.state, process.working].map(sizeText),
      ]),
    ], 3),
    alignColumns([
      ["Memory", "Needs", "Has", "Fits"],
      ...devices.map(({ device, bytes, capacity, fits }) => [
        device === "cpu" ? "main" : deviceName(device),
        sizeText(bytes),
        ...(capacity === undefined
          ? ["?", "unknown: give --gpu-memory"]
          : [sizeText(capacity), fits ? "yes" : "no"]),
      ]),
    ]),
  ];
}
