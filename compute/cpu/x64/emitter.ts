/**
 * Writes the outer loops of kernels, and their calls of routines, which hold the inner loops.
 *
 * Throughout a kernel, RBX points to the addresses of its tensors, RBP to its counters, R15 to the constants, and RSP to
 * its scratch space. A routine gets the addresses of its operands in `ARGUMENTS`, and may change any other register.
 */
import type { Shape } from "../../backend.ts";
import { addressOf } from "../../native.ts";
import { elementCount } from "../../shape.ts";
import { KERNEL_CALLS } from "../library.ts";
import type { Assembler } from "./assembler.ts";
import { type Counter, Operand, type Span, spansOf } from "./operand.ts";
import { at, type Integer, type Lanes, type Memory, vectorRegisters } from "./registers.ts";

export const ARGUMENTS = ["RDI", "RSI", "RDX", "RCX", "R8", "R9"] as const;
const PRESERVED = ["RBX", "R12", "R15", "RBP"] as const;

export const CACHE_LINE = 64;
const PAGE = 4096;
const MAX_COUNTERS = 8;
const MAX_CONSTANTS = 256;
/** Far less than any thread's stack. */
const MAX_SCRATCH_BYTES = 2 ** 19;

/** An axis of `total` values, cut into tiles of `length`. If unrolled, each span has code of its own. */
export type Tiling = readonly [total: number, length: number, isUnrolled?: boolean];

export class Emitter {
  /** Must outlive the code. */
  readonly constants = new Float32Array(MAX_CONSTANTS);
  readonly #constantPlaces = new Map<number, number>();
  readonly #routines = new Map<string, number>();
  #counters = 0;

  constructor(readonly code: Assembler, readonly lanes: Lanes, readonly threads: number) {}

  /** The columns that a routine takes at once: six rows of them fill three quarters of the registers. */
  get panel(): number {
    return this.lanes * vectorRegisters(this.lanes) / 8;
  }

  constant(value: number): Memory {
    if (!this.#constantPlaces.has(value)) {
      this.constants.set([value], this.#constantPlaces.size);
      this.#constantPlaces.set(value, this.#constantPlaces.size);
    }
    return at("R15", 4 * this.#constantPlaces.get(value)!);
  }

  /** Writes a C function with `bytes` of stack at RSP, which returns RAX. `body` may call `leave` to return early. */
  callable(bytes: number, body: (leave: () => void) => void): number {
    const { code } = this;
    const restore = (): void => {
      code.integer("VEX_Vzeroupper");
      code.move("RSP", "RBP");
      for (const register of PRESERVED.toReversed()) code.integer("Pop_r64", register);
    };
    return code.define(() => {
      for (const register of PRESERVED) code.integer("Push_r64", register);
      code.move("RBP", "RSP");
      code.add("RSP", -8 * MAX_COUNTERS);
      code.integer("And_rm64_imm32", "RSP", -CACHE_LINE);
      // A page at a time, so as not to step over the guard at the end of the stack.
      code.repeat("RAX", Math.ceil(bytes / PAGE), () => {
        code.add("RSP", -PAGE);
        code.move("R10", at("RSP"));
      });
      body(() => {
        restore();
        code.integer("Retnq");
      });
      restore();
    });
  }

  /**
   * Runs `body` for each combination of spans, on any thread. Each task has its own matrices, shaped as `scratch`.
   * RBX must point to ONNX Runtime's context, followed by the tensors' addresses.
   */
  parallelFor<Name extends string>(
    tilings: readonly Tiling[],
    scratch: Readonly<Record<Name, Shape>>,
    body: (spans: Span[], scratch: Record<Name, Operand>) => void,
  ): void {
    const { code } = this;
    const { operands, bytes } = layOut(scratch);
    const combinations = tilings.map(runsOf).reduce<Run[][]>(
      (combined, runs) => combined.flatMap((earlier) => runs.map((run) => [...earlier, run])),
      [[]],
    );
    let tasks = 0;
    const task = this.callable(bytes, (leave) => {
      code.move("RBX", "RDI");
      code.move("R15", addressOf(this.constants));
      for (const runs of combinations) {
        const count = elementCount(runs.map(({ count }) => count));
        tasks += count;
        code.integer("Cmp_rm64_imm32", "RSI", count);
        code.skip("Jae_rel32_64", () => {
          code.move("RAX", "RSI");
          const spans = runs.toReversed().map(({ count, ...span }) => {
            const counter = this.#newCounter(count);
            code.move("RDX", 0);
            code.move("RCX", count);
            code.integer("Div_rm64", "RCX");
            code.integer("Mov_rm64_r64", counter.slot, "RDX");
            return { ...span, counter };
          });
          body(spans.toReversed(), operands);
          this.#counters = 0;
          leave();
        });
        code.add("RSI", -count);
      }
    });
    code.move("RDI", at("RBX"));
    code.locate("RSI", task);
    code.move("RDX", tasks);
    code.move("RCX", 0);
    code.move("R8", "RBX");
    code.move("RAX", KERNEL_CALLS.parallelFor);
    code.integer("Call_rm64", "RAX");
  }

  /** Runs `body` for each span in turn. */
  loop(tiling: Tiling, body: (span: Span) => void): void {
    const { code } = this;
    for (const { count, ...span } of runsOf(tiling)) {
      if (count === 1) {
        body(span);
        continue;
      }
      const counter = this.#newCounter(count);
      code.move("RAX", 0);
      const start = code.place;
      code.integer("Mov_rm64_r64", counter.slot, "RAX");
      body({ ...span, counter });
      code.move("RAX", counter.slot);
      code.add("RAX", 1);
      code.integer("Cmp_rm64_imm32", "RAX", count);
      code.branch("Jb_rel32_64", start);
      this.#counters--;
    }
  }

  /** Calls the routine that `write` writes. It is written once for each `key` and layout of the operands. */
  call(key: unknown, operands: readonly Operand[], write: () => void): void {
    const whole = JSON.stringify([
      key,
      operands.map(({ origin, ...layout }) => [origin.slot === "stack", layout]),
    ]);
    if (!this.#routines.has(whole)) this.#routines.set(whole, this.code.define(write));
    operands.forEach((operand, index) => this.#locate(ARGUMENTS[index], operand));
    this.code.branch("Call_rel32_64", this.#routines.get(whole)!);
  }

  #newCounter(count: number): Counter {
    if (this.#counters === MAX_COUNTERS) throw new Error("A kernel's loops are nested too deeply.");
    return { count, slot: at("RBP", -8 * ++this.#counters) };
  }

  #locate(target: Integer, { origin: { slot, offset, indices } }: Operand): void {
    const { code } = this;
    code.move(target, offset);
    code.integer("Add_r64_rm64", target, slot === "stack" ? "RSP" : slot);
    for (const { counter, bytes } of indices.filter(({ counter }) => counter.count > 1)) {
      code.move("RAX", bytes);
      code.integer("Imul_r64_rm64", "RAX", counter.slot);
      code.integer("Add_r64_rm64", target, "RAX");
    }
  }
}

/** `count` adjacent spans of one length. */
type Run = Span & { readonly count: number };

function runsOf([total, length, isUnrolled]: Tiling): Run[] {
  if (isUnrolled) return spansOf(total, length).map((span) => ({ ...span, count: 1 }));
  const [count, rest] = [Math.floor(total / length), total % length];
  return [{ start: 0, length, count }, { start: total - rest, length: rest, count: 1 }]
    .filter((run) => run.count * run.length > 0);
}

function layOut<Name extends string>(
  shapes: Readonly<Record<Name, Shape>>,
): { operands: Record<Name, Operand>; bytes: number } {
  const operands = {} as Record<Name, Operand>;
  let bytes = 0;
  for (const name in shapes) {
    operands[name] = Operand.whole({ slot: "stack", offset: bytes, indices: [] }, shapes[name], 4);
    bytes += Math.ceil(4 * elementCount(shapes[name]) / CACHE_LINE) * CACHE_LINE;
  }
  if (bytes > MAX_SCRATCH_BYTES) throw new Error(`A kernel asks for ${bytes} bytes of stack.`);
  return { operands, bytes };
}
