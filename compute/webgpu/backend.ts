import "./kernels.ts";
import type { Tensor } from "@tensorflow/tfjs";
import { WebGPUBackend } from "@tensorflow/tfjs-backend-webgpu";
import type { Device } from "../../configs/schema/compute.ts";
import type { Backend } from "../backend.ts";
import { EagerBackend } from "../eager.ts";
import { tf } from "../tfjs.ts";
import { findAdapter } from "./adapter.ts";
import { BufferPool } from "./buffers.ts";
import { overwrite } from "./overwrite.ts";

/** The limits that kernels run into. A device gets only the low defaults unless it asks for the adapter's. */
const LIMITS = [
  "maxBufferSize",
  "maxComputeInvocationsPerWorkgroup",
  "maxComputeWorkgroupSizeX",
  "maxComputeWorkgroupStorageSize",
  "maxComputeWorkgroupsPerDimension",
  "maxStorageBufferBindingSize",
] as const;

/** One device, and TensorFlow.js's kernels on it. */
interface Session {
  readonly device: Device;
  readonly description: string;
  readonly maxTensorBytes: number;
  readonly kernels: WebGPUBackend;
  /** WebGPU reports a fault apart from the call that caused it, and goes on with zeros. */
  fault?: Error;
}

/** TensorFlow.js has one `webgpu` back end a thread, so all that are opened share it. */
let session: Session | undefined;

/** @throws InputError saying what to install, if the device is missing. */
export async function openWebGpuBackend(device: Device, threads?: number): Promise<Backend> {
  session ??= await startSession(device, threads);
  if (session.device !== device) {
    throw new Error(
      `WebGPU already runs on device ${session.device}. Device ${device} needs another process.`,
    );
  }
  return new WebGpuBackend(session);
}

class WebGpuBackend extends EagerBackend {
  constructor(private readonly session: Session) {
    super({ kernels: "webgpu", device: session.description, maxTensorBytes: session.maxTensorBytes });
  }

  /** TensorFlow.js would keep a small tensor, and all that follows from it, in main memory. */
  protected override moveToDevice(tensor: Tensor): void {
    if (tensor.size > 0) this.session.kernels.uploadToGPU(tensor.dataId);
  }

  /** In place, unless another tensor shares the buffer or the values are still in main memory. */
  protected override splice(whole: Tensor, part: Tensor, axis: number, offset: number): Tensor {
    const { kernels } = this.session;
    const { refCount, dtype, values } = kernels.tensorMap.get(whole.dataId);
    if (refCount > 1 || dtype !== "float32" || values) return super.splice(whole, part, axis, offset);
    overwrite(kernels, whole, part, axis, offset);
    return tf.clone(whole);
  }

  /** Reads the buffer itself, since `tensor.data()` would keep a copy in main memory for the tensor's life. */
  protected override async read(tensor: Tensor): Promise<Float32Array> {
    const { kernels } = this.session;
    // A cast to floats only relabels a tensor, so the buffer's own type counts.
    const { resource, dtype } = kernels.tensorMap.get(tensor.dataId);
    if (!(resource instanceof GPUBuffer)) return await super.read(tensor);
    const bytes = await kernels.getBufferData(resource).catch((error) => {
      throw this.session.fault ?? error;
    });
    if (this.session.fault) throw this.session.fault;
    return dtype === "float32" ? new Float32Array(bytes) : new Float32Array(new Int32Array(bytes));
  }
}

async function startSession(device: Device, threads: number | undefined): Promise<Session> {
  const adapter = await findAdapter(device, threads);
  const requiredLimits = Object.fromEntries(LIMITS.map((name) => [name, adapter.limits[name]]));
  const gpu = await adapter.requestDevice({ requiredLimits });
  const { maxBufferSize, maxStorageBufferBindingSize } = gpu.limits;
  // Shaders index in signed 32 bits.
  const maxTensorBytes = Math.min(maxBufferSize, maxStorageBufferBindingSize, 2 ** 31 - 4);
  const kernels = new WebGPUBackend(gpu, adapter.info);
  Object.assign(kernels, { bufferManager: new BufferPool(gpu, maxTensorBytes) });
  // The package's own factory takes whichever adapter comes first.
  tf.removeBackend("webgpu");
  tf.registerBackend("webgpu", () => kernels);
  await tf.setBackend("webgpu");

  const description = `${device === "cpu" ? "CPU" : `GPU ${device}`}, ${adapter.info.description}`;
  const started: Session = { device, description, maxTensorBytes, kernels };
  const fail = (cause: string): void =>
    void (started.fault ??= new Error(`WebGPU on ${description}: ${cause}`));
  gpu.addEventListener("uncapturederror", (event) => fail((event as GPUUncapturedErrorEvent).error.message));
  gpu.lost.then(({ message }) => fail(`the device was lost. ${message}`));
  return started;
}
