/** The routine that does a matmul's arithmetic. */
import { range } from "../../../base/lists.ts";
import type { Emitter } from "./emitter.ts";
import { type Operand, spansOf } from "./operand.ts";
import { at, type Memory, vectorRegisters } from "./registers.ts";

const UNROLLED = 4;
const MAX_ROWS = 12;

/** The instruction that multiplies, by what the operands hold. All but `Vpmaddwd` also add to a sum. */
const MULTIPLIERS = {
  float32: "Vfmadd231ps",
  bfloat16: "Vdpbf16ps",
  int16: "Vpmaddwd",
  int16Vnni: "Vpdpwssd",
};

/**
 * Sets `result` [rows, columns] to the product of `left` [rows, depth] and `right` [depth, columns], or adds it. `left`
 * may have any strides; the others' rows are whole vectors. The order of each sum does not depend on the vector length.
 * In 16 bits, each value of an operand is a word of two numbers. Integers need `scales`: [rows, 1] and [1, columns].
 */
export function multiply(
  emitter: Emitter,
  result: Operand,
  left: Operand,
  right: Operand,
  mode: "set" | "add",
  arithmetic: keyof typeof MULTIPLIERS = "float32",
  scales?: readonly [byRow: Operand, byColumn: Operand],
): void {
  const [rows, columns] = result.shape;
  const fits = left.shape[0] === rows && left.shape[1] === right.shape[0] && right.shape[1] === columns &&
    columns % emitter.lanes === 0 && [result, right].every(({ strides }) => strides[1] === 4) &&
    left.bytes === 4;
  if (!fits) throw new Error(`Cannot multiply [${left.shape}] by [${right.shape}] into [${result.shape}].`);
  const mnemonic = MULTIPLIERS[arithmetic];
  for (const span of spansOf(columns, emitter.panel)) {
    const operands = [result.columns(span), left, right.columns(span)];
    if (scales) operands.push(scales[0], scales[1].columns(span));
    emitter.call([mode, mnemonic], operands, () => writePanel(emitter, operands, mode, mnemonic));
  }
}

/** A tile of the result stays in registers while its sums grow. */
function writePanel(
  emitter: Emitter,
  [result, left, right, rowScales]: Operand[],
  mode: "set" | "add",
  mnemonic: string,
): void {
  const { code, lanes } = emitter;
  const [rows, depth] = left.shape;
  const vectors = range(result.shape[1] / lanes);
  const sumRegisters = vectorRegisters(lanes) * 3 / 4;
  const height = Math.min(MAX_ROWS, Math.floor(sumRegisters / vectors.length));
  const sum = (row: number, vector: number): number => row * vectors.length + vector;
  const factor = (vector: number): number => sumRegisters + vector;
  const [broadcast, product] = [0, 1].map((index) => sumRegisters + vectors.length + index);
  const write = (name: string, ...operands: (number | Memory)[]): void => code.vector(name, lanes, operands);

  const addTerms = (rows: number, terms: number): void => {
    for (const term of range(terms)) {
      for (const vector of vectors) {
        code.load(lanes, factor(vector), at("R11", term * right.strides[0] + 4 * lanes * vector));
      }
      for (const row of range(rows)) {
        write("Vbroadcastss", broadcast, at("R10", row * left.strides[0] + term * left.strides[1]));
        for (const vector of vectors) {
          const total = sum(row, vector);
          write(mnemonic, mnemonic === MULTIPLIERS.int16 ? product : total, broadcast, factor(vector));
          if (mnemonic === MULTIPLIERS.int16) write("Vpaddd", total, total, product);
        }
      }
    }
    code.add("R10", terms * left.strides[1]);
    code.add("R11", terms * right.strides[0]);
  };

  const tile = (rows: number): void => {
    const cells = range(rows).flatMap((row) =>
      vectors.map((vector) => ({
        row,
        vector,
        register: sum(row, vector),
        memory: at("RDI", row * result.strides[0] + 4 * lanes * vector),
      }))
    );
    for (const { register, memory } of cells) {
      write("Vxorps", register, register, register);
      if (result.origin.slot !== "stack") code.prefetch(memory);
    }
    code.move("R10", "RSI");
    code.move("R11", "RDX");
    code.repeat("RAX", Math.floor(depth / UNROLLED), () => addTerms(rows, UNROLLED));
    addTerms(rows, depth % UNROLLED);
    for (const { row, vector, register, memory } of cells) {
      if (rowScales) {
        if (vector === 0) write("Vbroadcastss", broadcast, at("RCX", row * rowScales.strides[0]));
        write("Vcvtdq2ps", register, register);
        write("Vmulps", register, register, broadcast);
        write("Vmulps", register, register, at("R8", 4 * lanes * vector));
      }
      if (mode === "add") write("Vaddps", register, register, memory);
      code.store(lanes, memory, register);
    }
    code.add("RDI", rows * result.strides[0]);
    code.add("RSI", rows * left.strides[0]);
    if (rowScales) code.add("RCX", rows * rowScales.strides[0]);
  };

  code.repeat("R12", Math.floor(rows / height), () => tile(height));
  if (rows % height > 0) tile(rows % height);
}
