import { mapValues } from "../../base/lists.ts";
import type { Program } from "../backend.ts";
import { apply, input, neededBy, type Node, sameShape } from "./graph.ts";
import { cast } from "./layout.ts";
import { ort } from "./library.ts";
import { Session } from "./session.ts";
import { CpuTensor, Signature, type StoredType } from "./tensor.ts";
import { forThreads, isWorthThreads } from "./threads.ts";
import { trace } from "./tracer.ts";

export type CpuTensors = Readonly<Record<string, CpuTensor>>;

/** For each result, a node that writes it to memory of its own, perhaps under another shape. */
function ownedOutputs(results: readonly Node[]): Node[] {
  const taken = new Set<Node>();
  return results.map((result) => {
    // A reshape is free within a graph, but a copy at its end.
    const source = result.op === "Reshape" ? result.inputs[0] : result;
    const output = source.inputs.length === 0 || taken.has(source)
      ? { ...apply("Identity", [source]) }
      : source;
    taken.add(output);
    return output;
  });
}

/** A program, traced and loaded for inputs of one set of shapes. */
export class Compiled implements Disposable {
  readonly #session?: Session;
  readonly #inputs: readonly string[];
  readonly #values: BigUint64Array;
  readonly #outputs: readonly { name: string; signature: Signature; reshaped: boolean }[];

  constructor(program: Program<never>, inputs: CpuTensors, settings: unknown, maxThreads: number) {
    const placeholders = mapValues(
      inputs,
      ({ signature }, name) => input(name, signature.shape, signature.type),
    );
    const traced = trace(program, placeholders, settings as never);
    const stored = Object.values(traced).map((node) => node.type === "bool" ? cast(node, "float32") : node);
    const threads = isWorthThreads(stored) ? maxThreads : 1;
    const results = forThreads(stored, threads);
    const outputs = ownedOutputs(results);
    const used = neededBy(outputs).filter((node) => node.op === "Input");
    if (outputs.length > 0) this.#session = new Session({ inputs: used, outputs }, threads);
    this.#inputs = used.map((node) => String(node.attributes.name));
    this.#values = new BigUint64Array(used.length);
    this.#outputs = Object.keys(traced).map((name, index) => ({
      name,
      signature: new Signature(results[index].type as StoredType, results[index].shape),
      reshaped: !sameShape(results[index].shape, outputs[index].shape),
    }));
  }

  run(inputs: CpuTensors, live: Set<CpuTensor>): CpuTensors {
    if (!this.#session) return {};
    this.#inputs.forEach((name, index) => this.#values[index] = inputs[name].value);
    const values = this.#session.run(this.#values);
    const outputs: Record<string, CpuTensor> = {};
    this.#outputs.forEach(({ name, signature, reshaped }, index) => {
      const owner = values[index];
      const handles = reshaped ? [owner, signature.valueAt(ort.getTensorData(owner))] : [owner];
      outputs[name] = new CpuTensor(signature, handles, live);
    });
    return outputs;
  }

  [Symbol.dispose](): void {
    this.#session?.[Symbol.dispose]();
  }
}
