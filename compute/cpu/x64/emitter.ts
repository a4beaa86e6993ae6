/**
 * Writes the outer loops of kernels, and their calls of routines, which hold the inner loops.
 *
 * Throughout a kernel, RBX points to the addresses of its tensors, RBP to its counters, R15 to the constants, and RSP to
 * its scratch space. A routine gets the addresses of its views in `ARGUMENTS`, and may change any other register.
 */
import type { Shape } from "../../backend.ts";
import { addressOf } from "../../native.ts";
import { elementCount } from "../../shape.ts";
import { KERNEL_CALLS } from "../library.ts";
import type { Assembler } from "./assembler.ts";
import { at, type Integer, type Lanes, type Memory, vectorRegisters } from "./operands.ts";
import { type Counter, type Span, spansOf, View } from "./view.ts";

export const ARGUMENTS = ["RDI", "RSI", "RDX", "RCX", "R8", "R9"] as const;
const PRESERVED = ["RBX", "R12", "R15", "RBP"] as const;

export const CACHE_LINE = 64;
const PAGE = 4096;
const MAX_COUNTERS = 8;
const MAX_CONSTANTS = 256;
/** Far less than any thread's stack. */
const MAX_SCRATCH_BYTES = 2 ** 19;

/** An axis of `total` values, to be taken `length` at a time. If unrolled, each span has code of its own. */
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

  /** Writes a function that C can call, with `bytes` of stack at RSP. `body` gets a way to end it, with RAX as its result. */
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
   * Runs `body` for each combination of spans, on any thread, with matrices of the shapes in `scratch` to itself.
   * RBX must point to ONNX Runtime's context, followed by the tensors' addresses.
   */
  parallelFor<Name extends string>(
    tilings: readonly Tiling[],
    scratch: Readonly<Record<Name, Shape>>,
    body: (spans: Span[], scratch: Record<Name, View>) => void,
  ): void {
    const { code } = this;
    const { views, bytes } = layOut(scratch);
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
            code.integer("Mov_rm64_r64", counter.home, "RDX");
            return { ...span, counter };
          });
          body(spans.toReversed(), views);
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
      code.integer("Mov_rm64_r64", counter.home, "RAX");
      body({ ...span, counter });
      code.move("RAX", counter.home);
      code.add("RAX", 1);
      code.integer("Cmp_rm64_imm32", "RAX", count);
      code.branch("Jb_rel32_64", start);
      this.#counters--;
    }
  }

  /** Calls the routine that `write` writes. It is written once for each `key` and layout of the views. */
  call(key: unknown, views: readonly View[], write: () => void): void {
    const whole = JSON.stringify([
      key,
      views.map(({ origin, ...layout }) => [origin.home === "stack", layout]),
    ]);
    if (!this.#routines.has(whole)) this.#routines.set(whole, this.code.define(write));
    views.forEach((view, index) => this.#locate(ARGUMENTS[index], view));
    this.code.branch("Call_rel32_64", this.#routines.get(whole)!);
  }

  #newCounter(count: number): Counter {
    if (this.#counters === MAX_COUNTERS) throw new Error("A kernel's loops are nested too deeply.");
    return { count, home: at("RBP", -8 * ++this.#counters) };
  }

  #locate(target: Integer, { origin: { home, offset, steps } }: View): void {
    const { code } = this;
    code.move(target, offset);
    code.integer("Add_r64_rm64", target, home === "stack" ? "RSP" : home);
    for (const { counter, bytes } of steps.filter(({ counter }) => counter.count > 1)) {
      code.move("RAX", bytes);
      code.integer("Imul_r64_rm64", "RAX", counter.home);
      code.integer("Add_r64_rm64", target, "RAX");
    }
  }
}

/** Spans of one length, side by side. */
type Run = Span & { readonly count: number };

function runsOf([total, length, isUnrolled]: Tiling): Run[] {
  if (isUnrolled) return spansOf(total, length).map((span) => ({ ...span, count: 1 }));
  const [count, rest] = [Math.floor(total / length), total % length];
  return [{ start: 0, length, count }, { start: total - rest, length: rest, count: 1 }]
    .filter((run) => run.count * run.length > 0);
}

function layOut<Name extends string>(
  shapes: Readonly<Record<Name, Shape>>,
): { views: Record<Name, View>; bytes: number } {
  const views = {} as Record<Name, View>;
  let bytes = 0;
  for (const name in shapes) {
    views[name] = View.whole({ home: "stack", offset: bytes, steps: [] }, shapes[name], 4);
    bytes += Math.ceil(4 * elementCount(shapes[name]) / CACHE_LINE) * CACHE_LINE;
  }
  if (bytes > MAX_SCRATCH_BYTES) throw new Error(`A kernel asks for ${bytes} bytes of stack.`);
  return { views, bytes };
}
