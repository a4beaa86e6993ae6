import { existsSync } from "node:fs";
import { cp, mkdir, readFile, realpath, writeFile } from "node:fs/promises";
import { join, relative, resolve } from "node:path";
import { InputError } from "../../base/errors.ts";
import { cachePath, writeJson } from "../../base/files.ts";
import {
  fetchWheels,
  findPython,
  findTool,
  installInto,
  type InstallOptions,
  type Staging,
} from "../wheels.ts";

const TENSORFLOW = "2.22.0";
const TFJS = "4.22.0";
/** Raise it when the same versions are built differently. */
const RECIPE = 1;

/** The build of TensorFlow. `cuda` also runs on the CPU; `cpu` is a fifth of its size. */
type Flavour = "cuda" | "cpu";

const WHEELS: Record<Flavour, string[]> = {
  cuda: [`tensorflow[and-cuda]==${TENSORFLOW}`],
  // Only x86-64 has a wheel of its own for the CPU.
  cpu: ["--no-deps", `${Deno.build.arch === "x86_64" ? "tensorflow-cpu" : "tensorflow"}==${TENSORFLOW}`],
};

const PACKAGE = "node_modules/@tensorflow/tfjs-node-gpu";

function folderOf(flavour: Flavour): string {
  return resolve(cachePath("tensorflow", `${TENSORFLOW}-${flavour}-tfjs-${TFJS}-${RECIPE}`));
}

/** The folder of the `tfjs-node-gpu` package that is built against `flavour`, if it has been installed. */
export function installedPackage(flavour: Flavour): string | undefined {
  const path = join(folderOf(flavour), PACKAGE);
  return existsSync(path) ? path : undefined;
}

/**
 * Builds `tfjs-node-gpu`'s binding against TensorFlow from PyPI, in place of the libtensorflow 2.9.1 (CUDA 11) that
 * its own install script downloads. The installation appears whole or not at all.
 * @returns the installation's folder.
 * @throws InputError if a tool that it needs is missing.
 */
export async function installTensorflow(flavour: Flavour, options: InstallOptions = {}): Promise<string> {
  const { report = () => {}, signal } = options;
  const folder = folderOf(flavour);
  if (installedPackage(flavour)) return folder;
  if (Deno.build.os !== "linux") {
    throw new InputError('The "tensorflow" back end runs on Linux only. Use "webgpu" on this system.');
  }
  const python = await findPython();
  const compiler = await findTool({ variable: "CXX", usual: "c++", args: ["--version"], debian: "g++" });
  await installInto(folder, signal, async (staging) => {
    report(`Fetching TensorFlow ${TENSORFLOW} (${flavour}) with pip`);
    await fetchWheels(staging, python, WHEELS[flavour]);
    report(`Fetching tfjs-node-gpu ${TFJS}`);
    await fetchPackage(staging);
    report("Compiling its binding");
    await compileBinding(staging, compiler);
  });
  return folder;
}

async function fetchPackage({ folder: staging, run }: Staging): Promise<void> {
  const dependencies = { "@tensorflow/tfjs-node-gpu": TFJS, "node-api-headers": "1.9.0" };
  await writeJson(join(staging, "package.json"), { private: true, dependencies });
  // A deno.json of its own keeps the folder out of any project around the cache.
  await writeJson(join(staging, "deno.json"), { nodeModulesDir: "manual", lock: false });
  await run([Deno.execPath(), "install", "--quiet"]);
}

async function compileBinding({ folder: staging, run }: Staging, compiler: string): Promise<void> {
  // The package's files are hard links into Deno's cache, so the patch goes into a copy.
  await cp(join(staging, PACKAGE, "binding"), join(staging, "binding"), { recursive: true });
  const source = join(staging, "binding/tfjs_backend.cc");
  await writeFile(source, withReusedIds(await readFile(source, "utf8")));
  const addon = join(staging, PACKAGE, "lib/napi-v8");
  await mkdir(addon, { recursive: true });
  const libraries = relative(await realpath(addon), await realpath(join(staging, "wheels/tensorflow")));
  await run([
    ...[compiler, "-std=c++17", "-O2", "-shared", "-fPIC", "-DNAPI_VERSION=8"],
    ...["-Inode_modules/node-api-headers/include", "-Iwheels/tensorflow/include"],
    ...["binding/tfjs_backend.cc", "binding/tfjs_binding.cc", "-o", join(addon, "tfjs_binding.node")],
    ...["-Lwheels/tensorflow", "-Wl,--no-as-needed", `-Wl,-rpath,$ORIGIN/${libraries}`],
    ...["-l:libtensorflow_cc.so.2", "-l:libtensorflow_framework.so.2"],
  ]);
}

/**
 * The binding numbers its tensors in 32 bits, and the package never frees one whose number has turned negative,
 * which a run reaches after two billion tensors. This makes the count wrap to 0 and pass over numbers in use. It
 * starts just short of the end, so that every test goes through the wrap.
 */
function withReusedIds(source: string): string {
  const patches: [RegExp, string][] = [
    [/next_tensor_id_\(0\)/, "next_tensor_id_(INT32_MAX - 100)"],
    [
      /return tfe_handle_map_\.insert\([^;]*;/,
      `do next_tensor_id_ = next_tensor_id_ == INT32_MAX ? 0 : next_tensor_id_ + 1;
      while (!tfe_handle_map_.emplace(next_tensor_id_, tfe_handle).second);
      return next_tensor_id_;`,
    ],
  ];
  return patches.reduce((text, [pattern, patch]) => {
    if (!pattern.test(text)) throw new Error(`The source of tfjs-node-gpu's binding lacks ${pattern}.`);
    return text.replace(pattern, patch);
  }, source);
}
