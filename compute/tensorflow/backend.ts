import { realpathSync } from "node:fs";
import { createRequire, Module } from "node:module";
import { join } from "node:path";
import { InputError } from "../../base/errors.ts";
import type { Device } from "../../configs/schema/compute.ts";
import type { Backend } from "../backend.ts";
import { EagerBackend } from "../eager.ts";
import { withEnvironment } from "../environment.ts";
import { listNvidiaGpus } from "../nvidia.ts";
import { deviceEnvironment } from "../placement.ts";
import { tf } from "../tfjs.ts";
import { installedPackage } from "./install.ts";

/** What we use of `tfjs-node-gpu`'s TensorFlow.js back end. */
interface Kernels {
  binding: Binding;
  /** Uploads those of the tensors that are still in main memory. */
  getInputTensorIds(tensors: readonly tf.Tensor[]): number[];
}

class TensorflowBackend extends EagerBackend {
  constructor(private readonly kernels: Kernels, device: string) {
    super({ kernels: "tensorflow", device });
  }

  /** Left to itself, the package holds a tensor in main memory until its first use, and so a whole model as it loads. */
  protected override moveToDevice(tensor: tf.Tensor): void {
    this.kernels.getInputTensorIds([tensor]);
  }
}

/** TensorFlow reads these at various times, so they stay set. A value that the user has set wins. */
const DEFAULTS = {
  // Otherwise the first process on a GPU takes all of its memory.
  TF_FORCE_GPU_ALLOW_GROWTH: "true",
  // TensorFloat-32 keeps 10 bits of each factor, too few for the sampler and the learner to agree.
  NVIDIA_TF32_OVERRIDE: "0",
  TF_CPP_MIN_LOG_LEVEL: "2",
  // On the CPU, oneDNN announces itself at any log level.
  TF_ENABLE_ONEDNN_OPTS: "0",
};

/** TensorFlow chooses its device as it loads, once. */
let loadedOn: Device | undefined;

/** @throws InputError if the back end is not installed, or the GPU is missing. */
export async function openTensorflowBackend(device: Device, threads?: number): Promise<Backend> {
  if (loadedOn !== undefined && loadedOn !== device) {
    throw new Error(`TensorFlow already runs on device ${loadedOn}. Device ${device} needs another process.`);
  }
  const folder = findPackage(device);
  const variables = deviceEnvironment({ backend: "tensorflow", device }, Deno.env.toObject());
  return await withEnvironment(variables, async () => {
    const kernels = load(folder, threads);
    const { binding } = kernels;
    if (loadedOn === undefined) kernels.binding = withResidentScalars(binding);
    loadedOn = device;
    const where = await describeDevice(device, binding.isUsingGpuDevice());
    return new TensorflowBackend(kernels, `${where} (TensorFlow ${binding.TF_Version})`);
  });
}

function findPackage(device: Device): string {
  const folder = device === "cpu"
    ? installedPackage("cpu") ?? installedPackage("cuda")
    : installedPackage("cuda");
  if (folder !== undefined) return realpathSync(folder);
  throw new InputError(
    device === "cpu"
      ? 'The "tensorflow" back end is not installed. Run `fgrpo install tensorflow --cpu`.'
      : `GPU ${device} needs the "tensorflow" back end with CUDA, which is not installed. Run ` +
        '`fgrpo install tensorflow`, or set the device to "cpu" to do without a GPU.',
  );
}

function load(folder: string, threads: number | undefined): Kernels {
  for (const [name, value] of Object.entries(DEFAULTS)) if (!Deno.env.has(name)) Deno.env.set(name, value);
  if (threads !== undefined) Deno.env.set("TF_NUM_INTRAOP_THREADS", String(threads));
  const require = createRequire(join(folder, "package.json"));
  // The package calls this function, which Deno's `node:util` lacks.
  require("node:util").isNullOrUndefined ??= (value: unknown) => value === null || value === undefined;
  // Its kernels must join our TensorFlow.js, not load the copy that was installed with it.
  const id = require.resolve("@tensorflow/tfjs");
  require.cache[id] ??= Object.assign(new Module(id), { exports: tf, loaded: true });
  require(folder);
  return tf.findBackend("tensorflow") as unknown as Kernels;
}

/** Left to itself, the binding moves to the CPU without a word when it finds no GPU. */
async function describeDevice(device: Device, onGpu: boolean): Promise<string> {
  if (device === "cpu") {
    if (onGpu) throw new Error("TensorFlow already runs on a GPU. The CPU needs another process.");
    return "CPU";
  }
  const [gpu] = await listNvidiaGpus();
  if (onGpu) return gpu ? `GPU ${device}, ${gpu.name}` : `GPU ${device}`;
  throw new InputError(
    `TensorFlow cannot use GPU ${device}. It needs an NVIDIA GPU of that index, as \`nvidia-smi\` lists them, and ` +
      "NVIDIA's driver for CUDA 12; TF_CPP_MIN_LOG_LEVEL=0 shows what it tried. To do without a GPU, set the " +
      'device to "cpu".',
  );
}

/** What we use of `tfjs-node-gpu`'s native binding. A tensor there is an id. */
interface Binding {
  readonly TF_Version: string;
  readonly TF_FLOAT: number;
  isUsingGpuDevice(): boolean;
  createTensor(shape: readonly number[], type: number, values: ArrayLike<number>): number;
  deleteTensor(id: number): void;
}

/** Programs have a few dozen constants. Any beyond this many are uploaded each time. */
const MOST_SCALARS = 1024;

/** Each upload waits for the GPU, and a program would upload its scalars on every run. This keeps them on the device. */
function withResidentScalars(binding: Binding): Binding {
  const ids = new Map<string, number>();
  const resident = new Set<number>();
  const createTensor: Binding["createTensor"] = (shape, type, values) => {
    if (shape.length > 0 || type !== binding.TF_FLOAT) return binding.createTensor(shape, type, values);
    const key = Object.is(values[0], -0) ? "-0" : String(values[0]);
    const id = ids.get(key) ?? binding.createTensor(shape, type, values);
    if (ids.size < MOST_SCALARS) {
      ids.set(key, id);
      resident.add(id);
    }
    return id;
  };
  const deleteTensor = (id: number): void => resident.has(id) ? undefined : binding.deleteTensor(id);
  return Object.create(binding, {
    createTensor: { value: createTensor },
    deleteTensor: { value: deleteTensor },
  });
}
