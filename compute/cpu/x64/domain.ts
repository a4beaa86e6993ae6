/** Generates the code of a graph's operators, and presents it to ONNX Runtime as a domain of custom operators. */
import { addressOf, cString } from "../../native.ts";
import { ELEMENT_TYPES, type Node } from "../../trace/graph.ts";
import { type Handle, KERNEL_CALLS, ort } from "../library.ts";
import { Assembler } from "./assembler.ts";
import { Emitter } from "./emitter.ts";
import { Executable } from "./executable.ts";
import { DOMAIN, type Kernel } from "./kernel.ts";
import { Operand } from "./operand.ts";
import { at, type Lanes } from "./registers.ts";

/** The first version of `OrtCustomOp` in which an operator can report a failure, and the indices of its fields. */
const VERSION = 16n;
const FIELDS = {
  name: 2,
  inputCount: 5,
  outputType: 6,
  outputCount: 7,
  /** For these, 0 means no failure, the processor, any type, required and main memory. */
  returningZero: [3, 4, 9, 10, 11, 12, 13, 14, 15, 16, 17],
  compute: 18,
} as const;

/** It must outlive the sessions that use it. */
export class Domain implements Disposable {
  readonly handle: Handle;
  readonly #executable: Executable;
  /** Kept from the garbage collector, since the code and ONNX Runtime hold only their addresses. */
  readonly #kept: ArrayBufferView<ArrayBuffer>[] = [];

  constructor(operators: ReadonlyMap<string, Node>, lanes: Lanes, threads: number) {
    using code = new Assembler();
    const emitter = new Emitter(code, lanes, threads);
    this.#keep(emitter.constants);
    const returning = (value: number | bigint): number => code.define(() => code.move("RAX", value));
    const zero = returning(0);
    const functions = [...operators].map(([name, node]) => [
      [FIELDS.name, returning(this.#keep(cString(name)))],
      [FIELDS.inputCount, returning(node.inputs.length)],
      [FIELDS.outputType, returning(ELEMENT_TYPES.float32)],
      [FIELDS.outputCount, returning(node.customCall!.outputs.length)],
      ...FIELDS.returningZero.map((field) => [field, zero]),
      [FIELDS.compute, this.#writeCompute(emitter, node)],
    ]);
    this.#executable = new Executable(code.finish());
    this.handle = ort.createCustomOpDomain(cString(DOMAIN));
    for (const places of functions) {
      const operator = new BigUint64Array(new ArrayBuffer(8 * (FIELDS.compute + 1)));
      operator[0] = VERSION;
      for (const [field, place] of places) operator[field] = this.#executable.address + BigInt(place);
      ort.addCustomOp(this.handle, this.#keep(operator));
    }
  }

  /** Asks ONNX Runtime for the address of each tensor, and runs the kernel. A failure's status is passed on. */
  #writeCompute(emitter: Emitter, { inputs: sources, customCall }: Node): number {
    const { code } = emitter;
    const { kernel, settings, inputs, outputs } = customCall!;
    const slots = [...inputs, ...outputs].map((_, index) => at("RBX", 8 * (index + 1)));
    return emitter.callable(8 * (slots.length + 1), (leave) => {
      const callChecked = (address: bigint): void => {
        code.move("RAX", address);
        code.integer("Call_rm64", "RAX");
        code.integer("Test_rm64_r64", "RAX", "RAX");
        code.skip("Je_rel32_64", leave);
      };
      code.move("RBX", "RSP");
      code.integer("Mov_rm64_r64", at("RBX"), "RSI");
      const operands = [...inputs, ...outputs].map((shape, index) => {
        const [slot, isInput] = [slots[index], index < inputs.length];
        code.move("RDI", at("RBX"));
        code.move("RSI", isInput ? index : index - inputs.length);
        code.integer("Lea_r64_m", isInput ? "RDX" : "R8", slot);
        if (!isInput) {
          code.move("RDX", this.#keep(BigInt64Array.from(shape, BigInt)));
          code.move("RCX", shape.length);
        }
        callChecked(isInput ? KERNEL_CALLS.getInput : KERNEL_CALLS.getOutput);
        code.move("RDI", slot);
        code.integer("Lea_r64_m", "RSI", slot);
        callChecked(KERNEL_CALLS.getTensorData);
        return Operand.whole(
          { slot, offset: 0, indices: [] },
          shape,
          sources[index]?.type === "float16" ? 2 : 4,
        );
      });
      (kernel as Kernel<unknown>)(
        emitter,
        operands.slice(0, inputs.length),
        operands.slice(inputs.length),
        settings,
      );
      code.move("RAX", 0);
    });
  }

  #keep(data: ArrayBufferView<ArrayBuffer>): bigint {
    this.#kept.push(data);
    return addressOf(data);
  }

  [Symbol.dispose](): void {
    ort.releaseCustomOpDomain(this.handle);
    this.#executable[Symbol.dispose]();
  }
}
