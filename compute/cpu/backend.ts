import { availableParallelism } from "node:os";
import type { Precision } from "../../configs/schema/compute.ts";
import {
  type Backend,
  type DeviceTensor,
  type DeviceTensors,
  type HostData,
  type Int8Matrix,
  LiveTensors,
  type Program,
  type Shape,
  type Tensors,
} from "../backend.ts";
import { type AnyProgram, programKey } from "../trace/tracer.ts";
import { Compiled, type CpuTensors } from "./compiled.ts";
import { Queue } from "./queue.ts";
import { loadCodeGenerator } from "./session.ts";
import { CpuTensor } from "./tensor.ts";
import { toInt8 } from "./x64/int8_weights.ts";
import { chooseSet, type InstructionSet, type Target } from "./x64/processor.ts";

export interface CpuOptions {
  /** How many threads a program may use. Results do not depend on it. Default: one for each core. */
  readonly threads?: number;
  /** How many compiled graphs to keep; the one unused for longest goes first. Default: 256. */
  readonly maxGraphs?: number;
  /** What generated kernels use, unchecked. Default: `FGRPO_KERNELS`, else the best that the processor has. */
  readonly kernels?: InstructionSet;
  /** Without the instructions for `bfloat16`, generated kernels use 16-bit integers. Default: `float32`. */
  readonly precision?: Precision;
}

/** Traces each program once for each set of shapes and settings, and lets ONNX Runtime run the graph. */
class CpuBackend implements Backend {
  readonly name = "cpu";
  readonly device: string;
  /** TensorFlow.js and some of ONNX Runtime's kernels count elements in 32 bits. */
  readonly maxTensorBytes = 2 ** 32;
  readonly prefersSmallBlocks = true;
  readonly prefersFewShapes = false;
  readonly #live = new LiveTensors<CpuTensor>();
  /** The least recently used first. */
  readonly #graphs = new Map<string, Compiled>();
  readonly #queue: Queue;

  constructor(readonly threads: number, readonly maxGraphs: number, readonly target: Target) {
    this.device = `CPU, ${threads} ${threads === 1 ? "thread" : "threads"}` +
      (target.precision === "float32" ? "" : `, ${target.precision}`);
    this.#queue = new Queue(threads);
  }

  get liveTensors(): number {
    return this.#live.size;
  }

  upload(data: HostData, shape: Shape): DeviceTensor {
    return CpuTensor.over(data, shape, this.#live);
  }

  uploadInt8(matrix: HostData, shape: Shape): Int8Matrix | undefined {
    const rounded = this.target.kernels === "none" ? undefined : toInt8(matrix, shape);
    const [outputs, inputs] = shape;
    return rounded && {
      weight: this.upload(rounded.words, [outputs, inputs / 4]),
      scales: this.upload(rounded.scales, [2, outputs]),
    };
  }

  async download(tensor: DeviceTensor): Promise<Float32Array> {
    await this.#queue.finish();
    return new Float32Array(this.#live.own(tensor).data);
  }

  async run<Settings, Inputs, Outputs extends Tensors>(
    program: Program<Settings, Inputs, Outputs>,
    inputs: DeviceTensors,
    settings: Settings,
  ): Promise<DeviceTensors<Outputs>> {
    const compiled = this.#compile(program, inputs as CpuTensors, settings);
    if (compiled.hasGeneratedKernels) await loadCodeGenerator();
    if (this.#graphs.size > this.maxGraphs) await this.#dropOldestGraph();
    const read = compiled.inputNames.map((name) => this.#live.own(inputs[name]));
    const outputs: Record<string, CpuTensor> = {};
    const written = compiled.outputs.map(({ name, signature }) =>
      outputs[name] = new CpuTensor(signature, this.#live)
    );
    try {
      if (written.length > 0) await this.#queue.add({ compiled, inputs: read, outputs: written });
      return outputs as DeviceTensors<Outputs>;
    } catch (error) {
      for (const tensor of written) tensor[Symbol.dispose]();
      throw error;
    }
  }

  async write(target: DeviceTensor, source: DeviceTensor, axis: number, offset: number): Promise<void> {
    await this.#queue.finish();
    this.#live.own(target).write(this.#live.own(source), axis, offset);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#queue[Symbol.asyncDispose]();
    for (const tensor of this.#live) tensor[Symbol.dispose]();
    while (this.#graphs.size > 0) await this.#dropOldestGraph();
  }

  #compile(program: AnyProgram, inputs: CpuTensors, settings: unknown): Compiled {
    const key = programKey(program, inputs, settings);
    const compiled = this.#graphs.get(key) ?? new Compiled(program, inputs, settings, this.target);
    this.#graphs.delete(key);
    this.#graphs.set(key, compiled);
    return compiled;
  }

  async #dropOldestGraph(): Promise<void> {
    const [[key, compiled]] = this.#graphs;
    if (this.#queue.uses(compiled)) await this.#queue.finish();
    compiled[Symbol.dispose]();
    this.#graphs.delete(key);
  }
}

export function openCpuBackend(options: CpuOptions = {}): Promise<Backend> {
  const { threads = availableParallelism(), maxGraphs = 256, kernels = chooseSet() } = options;
  const { precision = "float32" } = kernels === "none" ? {} : options;
  return Promise.resolve(new CpuBackend(threads, maxGraphs, { kernels, precision }));
}
