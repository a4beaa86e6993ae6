import { availableParallelism } from "node:os";
import type { Backend, DeviceTensor, DeviceTensors, HostData, Program, Shape } from "../backend.ts";
import { Compiled, type CpuTensors } from "./compiled.ts";
import { CpuTensor } from "./tensor.ts";

export interface CpuOptions {
  /** How many threads a program may use. Results do not depend on it. Default: one for each core. */
  readonly threads?: number;
  /** How many compiled graphs to keep; the one unused for longest goes first. Default: 256. */
  readonly maxGraphs?: number;
}

/** Traces each program once for each set of shapes and settings, and lets ONNX Runtime run the graph. */
class CpuBackend implements Backend {
  readonly name = "cpu";
  readonly device: string;
  /** TensorFlow.js and some of ONNX Runtime's kernels count elements in 32 bits. */
  readonly maxTensorBytes = 2 ** 32;
  readonly #live = new Set<CpuTensor>();
  readonly #programIds = new WeakMap<Program<never>, string>();
  readonly #graphs = new Map<string, { compiled: Compiled; lastRun: number }>();
  #runs = 0;

  constructor(readonly threads: number, readonly maxGraphs: number) {
    this.device = `CPU, ${threads} ${threads === 1 ? "thread" : "threads"}`;
  }

  get liveTensors(): number {
    return this.#live.size;
  }

  upload(data: HostData, shape: Shape): DeviceTensor {
    return CpuTensor.over(data, shape, this.#live);
  }

  download(tensor: DeviceTensor): Promise<Float32Array> {
    return Promise.try(() => new Float32Array((tensor as CpuTensor).data));
  }

  run<Settings>(
    program: Program<Settings>,
    inputs: DeviceTensors,
    settings: Settings,
  ): Promise<DeviceTensors> {
    const tensors = inputs as CpuTensors;
    return Promise.try(() => this.#compile(program, tensors, settings).run(tensors, this.#live));
  }

  write(target: DeviceTensor, source: DeviceTensor, axis: number, offset: number): void {
    (target as CpuTensor).write(source as CpuTensor, axis, offset);
  }

  [Symbol.asyncDispose](): Promise<void> {
    for (const tensor of this.#live) tensor[Symbol.dispose]();
    while (this.#graphs.size > 0) this.#dropOldestGraph();
    return Promise.resolve();
  }

  #compile(program: Program<never>, inputs: CpuTensors, settings: unknown): Compiled {
    this.#runs++;
    if (!this.#programIds.has(program)) this.#programIds.set(program, `${this.#runs} `);
    let key = this.#programIds.get(program)! + JSON.stringify(settings);
    for (const name in inputs) key += name + inputs[name].signature.text;
    let graph = this.#graphs.get(key);
    if (!graph) {
      graph = { compiled: new Compiled(program, inputs, settings, this.threads), lastRun: 0 };
      if (this.#graphs.size >= this.maxGraphs) this.#dropOldestGraph();
      this.#graphs.set(key, graph);
    }
    graph.lastRun = this.#runs;
    return graph.compiled;
  }

  #dropOldestGraph(): void {
    const [key, { compiled }] = this.#graphs.entries().reduce((a, b) => a[1].lastRun < b[1].lastRun ? a : b);
    compiled[Symbol.dispose]();
    this.#graphs.delete(key);
  }
}

export function openCpuBackend(options: CpuOptions = {}): Promise<Backend> {
  return Promise.resolve(new CpuBackend(options.threads ?? availableParallelism(), options.maxGraphs ?? 256));
}
