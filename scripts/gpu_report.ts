/** Runs the `xla` back end's tests and benchmarks on a GPU, and writes what happened into gpu-report.md. */
import { cpus, release, totalmem } from "node:os";
import { Command } from "commander";
import { pathOf } from "../base/files.ts";
import { stopwatch } from "../base/stopwatch.ts";
import { deviceOption } from "../cli/options.ts";
import { listNvidiaGpus, nvidiaDriverVersion } from "../compute/nvidia.ts";
import type { Device } from "../configs/schema/compute.ts";

const ROOT = pathOf(new URL("..", import.meta.url));
const REPORT = "gpu-report.md";
/** A section keeps this many of its last lines. */
const MOST_LINES = 200;

const SUITES = ["conformance", "contract", "deltas", "encoder", "kernels", "pointer", "xla", "xla_kernels"];

/** What to run, as Deno's arguments. A failure does not stop the later ones. */
function stepsFor(device: Device, gpus: number): Record<string, string[]> {
  const devices = device === "cpu" || gpus < 2 ? [device] : [...Array(gpus).keys()];
  const bench = (name: string): string[] => ["task", "bench", name, "--device", String(device)];
  const onXla = { "compute.backend": "xla", "learner.devices": devices, "rollout.devices": [device] };
  const settings = Object.entries(onXla).flatMap((
    [key, value],
  ) => ["--set", `${key}=${JSON.stringify(value)}`]);
  return {
    "Installation": ["task", "fgrpo", "install", "xla", ...device === "cpu" ? ["--cpu"] : []],
    "Doctor, with a learner on every GPU": ["task", "fgrpo", "doctor", ...settings],
    "Conformance": ["test", "-A", "--no-check", ...SUITES.map((suite) => `tests/backends/${suite}_test.ts`)],
    "Launches": bench("xlaLaunches"),
    "A step of SmolLM2": bench("xlaStep"),
    "Weight updates": bench("updates"),
  };
}

async function writeReport(device: Device): Promise<boolean> {
  const gpus = await listNvidiaGpus();
  const sections = [
    "# fgrpo on xla",
    `Device ${device}. NVIDIA GPUs: ${gpus.map(({ name }) => name).join(", ") || "none"}; ` +
    `driver ${await nvidiaDriverVersion() ?? "none"}. ${cpus().length} cores of ${cpus()[0].model}, ` +
    `${Math.round(totalmem() / 1e9)} GB, Linux ${release()}, Deno ${Deno.version.deno}.`,
  ];
  const env = {
    NO_COLOR: "1",
    FGRPO_TEST_BACKENDS: "xla",
    ...device !== "cpu" && { FGRPO_TEST_DEVICE: String(device) },
  };
  let allPassed = true;
  for (const [title, args] of Object.entries(stepsFor(device, gpus.length))) {
    console.error(`${title}: deno ${args.join(" ")}`);
    const lap = stopwatch();
    const { success, stdout, stderr } = await new Deno.Command(Deno.execPath(), { args, env, cwd: ROOT })
      .output();
    const lines = [stdout, stderr].flatMap((bytes) =>
      new TextDecoder().decode(bytes).trim().split("\n").slice(-MOST_LINES)
    );
    sections.push(
      `## ${title}: ${success ? "passed" : "FAILED"} in ${Math.round(lap())} s`,
      ["```", ...lines, "```"].join("\n"),
    );
    await Deno.writeTextFile(REPORT, sections.join("\n\n") + "\n");
    allPassed &&= success;
  }
  console.log(sections.join("\n\n"));
  console.error(`\nThe report is in ${REPORT}. Nothing has been sent anywhere.`);
  return allPassed;
}

await new Command("deno task gpu-report")
  .description(
    "Install xla, run its conformance suite and benchmarks, and print a report. It downloads several GB.",
  )
  .addOption(deviceOption().default(0))
  .action(async ({ device }) => Deno.exit(await writeReport(device) ? 0 : 1))
  .parseAsync(Deno.args, { from: "user" });
