import { mapValues, sum } from "../../base/lists.ts";
import type { Program } from "../backend.ts";
import { elementCount } from "../shape.ts";
import { eliminateCommonSubexpressions } from "../trace/cse.ts";
import { apply, type Graph, input, type Node, sameShape, topologicalOrder } from "../trace/graph.ts";
import { KERNELS, type Kernels } from "../trace/kernels.ts";
import { cast } from "../trace/layout.ts";
import { type AnyProgram, trace } from "../trace/tracer.ts";
import { type Call, ort } from "./library.ts";
import { tunedMatMul } from "./matmul.ts";
import { Session } from "./session.ts";
import { type CpuTensor, Signature, type StoredType } from "./tensor.ts";
import { forThreads, isWorthThreads, matmulWork } from "./threads.ts";
import { fuseAdditions } from "./x64/fusion.ts";
import type { Target } from "./x64/processor.ts";
import { GENERATED } from "./x64/selection.ts";

export type CpuTensors = Readonly<Record<string, CpuTensor>>;

/** What the tracer makes of a program's kernels on this back end. */
export function kernelsFor(target: Target): Kernels {
  const plain: Kernels = {
    BatchMatMul: (inputs, flags) => tunedMatMul(KERNELS.BatchMatMul(inputs, flags) as Node),
  };
  return target.kernels === "none" ? plain : mapValues(
    GENERATED,
    (select, name) => (inputs, settings) =>
      select(Object.values(inputs), settings, target) ?? plain[name]?.(inputs, settings) ?? [],
  );
}

/** Up to this many values, a copy is faster than the calls that reshape an output in place. */
const CHEAP_COPY = 2 ** 14;

/** For each result, a node that writes it to memory of its own, perhaps under another shape. */
function ownedOutputs(results: readonly Node[]): Node[] {
  const taken = new Set<Node>();
  return results.map((result) => {
    // A reshape is free within a graph, but a copy at its end.
    const source = result.op === "Reshape" && elementCount(result.shape) > CHEAP_COPY
      ? result.inputs[0]
      : result;
    const output = source.inputs.length === 0 || taken.has(source)
      ? { ...apply("Identity", [source]) }
      : source;
    taken.add(output);
    return output;
  });
}

/** A program, traced for inputs of one set of shapes, and loaded once for each number of threads that it runs on. */
export class Compiled implements Disposable {
  /** The inputs that the outputs depend on. */
  readonly inputNames: readonly string[];
  readonly outputs: readonly { name: string; signature: Signature; reshaped: boolean }[];
  readonly outputBytes: number;
  /** The element count of its largest intermediate tensor. */
  readonly largestTemporary: number;
  /** The operations in its matmuls. */
  readonly matmulWork: number;
  readonly hasGeneratedKernels: boolean;
  readonly #graph: Graph;
  readonly #isWorthThreads: boolean;
  readonly #sessions = new Map<string, Session>();

  constructor(
    program: AnyProgram,
    inputs: CpuTensors,
    settings: unknown,
    private readonly target: Target,
  ) {
    const placeholders = mapValues(
      inputs,
      ({ signature }, name) => input(name, signature.shape, signature.type),
    );
    const traced = trace(program as Program<unknown>, placeholders, settings, kernelsFor(target));
    const results = fuseAdditions(eliminateCommonSubexpressions(
      Object.values(traced).map((node) => node.type === "bool" ? cast(node, "float32") : node),
    ));
    const outputs = ownedOutputs(results);
    const nodes = topologicalOrder(outputs);
    this.#graph = { inputs: nodes.filter((node) => node.op === "Input"), outputs };
    this.#isWorthThreads = isWorthThreads(nodes);
    this.largestTemporary = nodes
      .filter((node) => node.inputs.length > 0 && !outputs.includes(node))
      .reduce((most, { shape }) => Math.max(most, elementCount(shape)), 0);
    this.matmulWork = matmulWork(nodes);
    this.hasGeneratedKernels = nodes.some((node) => node.customCall);
    this.inputNames = this.#graph.inputs.map((node) => String(node.attributes.name));
    this.outputs = Object.keys(traced).map((name, index) => ({
      name,
      signature: new Signature(results[index].type as StoredType, results[index].shape),
      reshaped: !sameShape(results[index].shape, outputs[index].shape),
    }));
    this.outputBytes = sum(this.outputs.map(({ signature }) => signature.bytes));
  }

  /** Calls that may overlap name different workers, since the threads of a loaded graph serve all its calls. */
  call(inputs: readonly CpuTensor[], maxThreads: number, worker = ""): Call {
    const threads = this.#isWorthThreads ? maxThreads : 1;
    const key = threads === 1 ? "" : threads + worker;
    if (!this.#sessions.has(key)) {
      this.#sessions.set(key, new Session(forThreads(this.#graph, threads), threads, this.target.kernels));
    }
    const values = new BigUint64Array(inputs.length);
    inputs.forEach((tensor, index) => values[index] = tensor.value);
    return this.#sessions.get(key)!.call(values);
  }

  /** Stores a call's results in the output tensors. */
  deliver(values: BigUint64Array, tensors: readonly CpuTensor[]): void {
    this.outputs.forEach(({ signature, reshaped }, index) => {
      const owner = values[index];
      tensors[index].receive(reshaped ? [owner, signature.valueAt(ort.getTensorData(owner))] : [owner]);
    });
  }

  [Symbol.dispose](): void {
    for (const session of this.#sessions.values()) session[Symbol.dispose]();
  }
}
