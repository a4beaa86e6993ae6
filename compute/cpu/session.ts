import { addressOf, cString, skipDestructorsAtExit } from "../native.ts";
import type { Graph } from "../trace/graph.ts";
import { type Call, environment, type Handle, ort } from "./library.ts";
import { encode } from "./onnx.ts";
import type { Domain } from "./x64/domain.ts";
import { INSTRUCTION_SETS, type InstructionSet } from "./x64/processor.ts";

const SETTINGS = {
  "session.use_env_allocators": "1",
  // On a busy machine two of our threads often share a core, and one that spins holds up the one that it waits for.
  "session.force_spinning_stop": "1",
  "session.intra_op.spin_duration_us": "20",
  // A masked softmax gives denormals, on which arithmetic is many times slower.
  "session.set_denormal_as_zero": "1",
};

/** A C array of C strings. It holds the strings, so that they outlive their addresses. */
class Names {
  readonly #strings: Uint8Array<ArrayBuffer>[];
  readonly addresses: BigUint64Array;

  constructor(names: readonly string[]) {
    this.#strings = names.map(cString);
    this.addresses = BigUint64Array.from(this.#strings, addressOf);
  }
}

let generator: typeof Domain | undefined;

/** Needed before a graph with generated kernels is loaded. It takes 50 ms and 22 MB, which small models are spared. */
export async function loadCodeGenerator(): Promise<void> {
  generator ??= (await import("./x64/domain.ts")).Domain;
}

/** A graph that ONNX Runtime has loaded. */
export class Session implements Disposable {
  readonly #handle: Handle;
  readonly #domain?: Domain;
  readonly #inputNames: Names;
  readonly #outputNames: Names;

  constructor(graph: Graph, threads: number, kernels: InstructionSet) {
    const { bytes, inputNames, outputNames, generated } = encode(graph);
    if (generated.size > 0) {
      this.#domain = new generator!(generated, INSTRUCTION_SETS[kernels].lanes!, threads);
    }
    const options = ort.createSessionOptions();
    try {
      // The graph is already simplified, and ONNX Runtime's own passes would take most of the time to compile.
      ort.setGraphOptimizationLevel(options, 0);
      // A block for each graph's temporaries would fit into the shared arena worse than they do singly.
      ort.disableMemPattern(options);
      ort.setIntraOpNumThreads(options, threads);
      for (const [key, value] of Object.entries(SETTINGS)) {
        ort.addSessionConfigEntry(options, cString(key), cString(value));
      }
      if (this.#domain) ort.addCustomOpDomain(options, this.#domain.handle);
      this.#handle = ort.createSessionFromArray(environment, bytes, bytes.length, options);
    } catch (error) {
      this.#domain?.[Symbol.dispose]();
      throw error;
    } finally {
      ort.releaseSessionOptions(options);
      skipDestructorsAtExit();
    }
    this.#inputNames = new Names(inputNames);
    this.#outputNames = new Names(outputNames);
  }

  call(inputs: BigUint64Array): Call {
    const [inputNames, outputNames] = [this.#inputNames.addresses, this.#outputNames.addresses];
    return { session: this.#handle, inputNames, inputs, outputNames };
  }

  [Symbol.dispose](): void {
    ort.releaseSession(this.#handle);
    this.#domain?.[Symbol.dispose]();
  }
}
