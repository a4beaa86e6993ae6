/** Pinned Python environments for the references that tests and benchmarks compare against. The product needs none. */
import { globSync } from "node:fs";
import { homedir } from "node:os";
import { basename, delimiter, join } from "node:path";
import { fileURLToPath } from "node:url";
import { cachePath, pathOf } from "../base/files.ts";
import { execute, type RunOptions } from "./execute.ts";

/** No reference may reach the network or report its use, nor leave files in the checkout. */
const QUIET_AND_OFFLINE = {
  DO_NOT_TRACK: "1",
  HF_DATASETS_OFFLINE: "1",
  HF_HUB_DISABLE_PROGRESS_BARS: "1",
  HF_HUB_DISABLE_TELEMETRY: "1",
  HF_HUB_OFFLINE: "1",
  ORT_DISABLE_TELEMETRY: "1",
  PYTHONPYCACHEPREFIX: cachePath("python", "bytecode"),
  RAY_USAGE_STATS_ENABLED: "0",
  TRANSFORMERS_VERBOSITY: "error",
};

/** One environment's interpreter. */
export class Python {
  /** The variables to start it with, for callers that start it themselves. */
  readonly env: Readonly<Record<string, string>> = QUIET_AND_OFFLINE;

  constructor(readonly executable: string) {}

  /** Runs `python ARGS` and gives its standard output. A failure throws, with its standard error. */
  run(args: readonly (string | URL)[], options: RunOptions = {}): Promise<string> {
    return execute(this.executable, args.map(pathOf), { ...options, env: { ...this.env, ...options.env } });
  }
}

interface EnvironmentOptions {
  /** Whether to install what the packages depend on. */
  readonly dependencies?: boolean;
  /** The oldest Python that will do. `uv` looks for one, also among pyenv's; without it, `python3` must be that new. */
  readonly atLeast?: string;
}

/**
 * The environment of a requirements file, made in the cache on first use and updated when the file changes.
 * It goes by the file's name, which must therefore be unique: keep such files in ./requirements.
 */
export async function pythonWith(
  requirements: URL,
  { dependencies = true, atLeast = "3.11" }: EnvironmentOptions = {},
): Promise<Python> {
  const file = fileURLToPath(requirements);
  const folder = cachePath("python", basename(file, ".txt"));
  const executable = join(folder, Deno.build.os === "windows" ? "Scripts/python.exe" : "bin/python");
  const [wanted, stamp] = [await Deno.readTextFile(file), join(folder, "installed.txt")];

  await Deno.mkdir(folder, { recursive: true });
  using lock = await Deno.open(`${folder}.lock`, { create: true, write: true });
  await lock.lock(true);
  if (await Deno.readTextFile(stamp).catch(() => undefined) !== wanted) {
    console.error(`Installing ${basename(file)} into ${folder}`);
    await Deno.remove(stamp).catch(() => undefined);
    await install(folder, executable, atLeast, [
      "--quiet",
      "--requirement",
      file,
      ...dependencies ? [] : ["--no-deps"],
    ]);
    await Deno.writeTextFile(stamp, wanted);
  }
  return new Python(executable);
}

/** PyTorch with transformers, peft and trl. */
export function pythonWithTorch(): Promise<Python> {
  return pythonWith(new URL("./requirements/torch.txt", import.meta.url));
}

async function install(
  folder: string,
  executable: string,
  atLeast: string,
  pipArgs: readonly string[],
): Promise<void> {
  const hasUv = await execute("uv", ["--version"]).then(() => true, () => false);
  if (hasUv) {
    // Like pip, trust the system's certificates, and use the Python that is there instead of fetching one.
    const env = { UV_NATIVE_TLS: "1", UV_PYTHON_DOWNLOADS: "never", PATH: pathWithPyenv() };
    await execute("uv", ["venv", "--quiet", "--allow-existing", "--python", `>=${atLeast}`, folder], { env });
    await execute("uv", ["pip", "install", "--python", executable, ...pipArgs], { env });
  } else {
    await execute(Deno.build.os === "windows" ? "python" : "python3", ["-m", "venv", folder]);
    await execute(executable, ["-m", "pip", "install", ...pipArgs]);
  }
}

/** pyenv's shims offer only its chosen version. */
function pathWithPyenv(): string {
  const root = Deno.env.get("PYENV_ROOT") ?? join(homedir(), ".pyenv");
  return [Deno.env.get("PATH"), ...globSync(join(root, "versions/*/bin")).sort()].join(delimiter);
}
