/** The routine that evaluates expression trees over matrices, in one pass and in registers. */
import { range } from "../../../base/lists.ts";
import { ARGUMENTS, CACHE_LINE, type Emitter } from "./emitter.ts";
import { type Operand, spansOf } from "./operand.ts";
import { at, type Lanes, type Memory, vectorRegisters } from "./registers.ts";
import { type Assignment, type Instruction, type Ssa, toSsa } from "./ssa.ts";

/** The hardware prefetcher does not follow rows that lie far apart. */
const ROWS_AHEAD = 16;

/**
 * Evaluates every tree of a row before it stores any. An operand of one row is broadcast to all rows, so as a target it
 * accumulates a sum or a maximum. A row's length is a multiple of 4.
 */
export function assign(emitter: Emitter, ...assignments: readonly Assignment[]): void {
  const { ssa, operands } = toSsa(assignments);
  const [rows, columns] = [Math.max(...operands.map(({ shape }) => shape[0])), operands[0].shape[1]];
  const lanes = ([16, 8, 4] as const).find((lanes) => lanes <= emitter.lanes && columns % lanes === 0);
  const fits = ({ shape, strides, bytes }: Operand): boolean =>
    (shape[0] === rows || shape[0] === 1) && shape[1] === columns && strides[1] === bytes;
  if (!lanes || !operands.every(fits) || assignments.some(([target]) => target.bytes !== 4)) {
    throw new Error(`Cannot combine [${operands.map(({ shape }) => shape).join("], [")}].`);
  }
  emitter.loop([columns, emitter.panel / emitter.lanes * lanes], (span) => {
    const parts = operands.map((operand) => operand.columns(span));
    emitter.call([ssa, lanes], parts, () => writeRows(emitter, ssa, parts, rows, lanes));
  });
}

function writeRows(
  emitter: Emitter,
  { instructions, stores }: Ssa,
  operands: Operand[],
  rows: number,
  lanes: Lanes,
): void {
  const { code } = emitter;
  const vectors = range(operands[0].shape[1] / lanes);
  const free = range(vectorRegisters(lanes));
  const allocate = (): number => {
    if (free.length === 0) throw new Error("An expression needs more registers than there are.");
    return free.pop()!;
  };
  const addressOf = (operand: number, vector: number): Memory =>
    at(ARGUMENTS[operand], vector * lanes * operands[operand].bytes);
  const load = (operand: number): number[] =>
    vectors.map((vector) => {
      const register = allocate();
      code.load(lanes, register, addressOf(operand, vector), operands[operand].bytes);
      return register;
    });
  const store = (operand: number, registers: number[]): void =>
    registers.forEach((register, vector) => code.store(lanes, addressOf(operand, vector), register));
  const reduced = stores.map(({ operand }) => operand).filter((index) => operands[index].shape[0] < rows);
  const accumulators = new Map(reduced.map((operand) => [operand, load(operand)]));

  const registersOf: number[][] = [];
  const isLiveAfter = (value: number, now: number): boolean =>
    accumulators.has(instructions[value].operand!) || stores.some((store) => store.value === value) ||
    instructions.slice(now + 1).some(({ inputs }) => inputs.includes(value));
  const emit = ({ constant, operand, mnemonic, inputs, immediate }: Instruction, now: number): number[] => {
    if (operand !== undefined) return accumulators.get(operand) ?? load(operand);
    if (constant !== undefined) {
      const register = allocate();
      code.vector("Vbroadcastss", lanes, [register, emitter.constant(constant)]);
      return vectors.map(() => register);
    }
    const dead = new Set(inputs.filter((value) => !isLiveAfter(value, now)));
    const reused = [...dead].find((value) =>
      instructions[value].constant === undefined && (inputs.length < 3 || value === inputs[0])
    );
    const results = vectors.map((vector) => {
      const result = reused === undefined ? allocate() : registersOf[reused][vector];
      const sources = inputs.map((value) => registersOf[value][vector]);
      // An instruction of three operands overwrites its first.
      if (sources.length === 3 && result !== sources[0]) code.vector("Vmovaps", lanes, [result, sources[0]]);
      code.vector(mnemonic!, lanes, [result, ...sources.slice(-2)], immediate);
      return result;
    });
    for (const value of dead) if (value !== reused) free.push(...new Set(registersOf[value]));
    return results;
  };

  code.repeat("RAX", rows, () => {
    operands.forEach(({ origin, shape, strides, bytes }, operand) => {
      if (origin.slot === "stack" || shape[0] === 1) return;
      for (const { start } of spansOf(shape[1] * bytes, CACHE_LINE)) {
        code.prefetch(at(ARGUMENTS[operand], ROWS_AHEAD * strides[0] + start));
      }
    });
    instructions.forEach((instruction, now) => registersOf.push(emit(instruction, now)));
    for (const { operand, value } of stores) {
      if (!accumulators.has(operand)) store(operand, registersOf[value]);
      accumulators.get(operand)?.forEach((register, vector) =>
        code.vector("Vmovaps", lanes, [register, registersOf[value][vector]])
      );
    }
    operands.forEach(({ shape, strides }, i) => code.add(ARGUMENTS[i], shape[0] > 1 ? strides[0] : 0));
  });
  for (const [operand, registers] of accumulators) store(operand, registers);
}
