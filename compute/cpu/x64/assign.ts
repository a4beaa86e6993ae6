/** The routine that works out formulas over matrices, in one pass and in registers. */
import { range } from "../../../base/lists.ts";
import { ARGUMENTS, CACHE_LINE, type Emitter } from "./emitter.ts";
import { type Assignment, type Expression, expressionOf, type Step } from "./expression.ts";
import { at, type Lanes, type Memory, vectorRegisters } from "./operands.ts";
import { spansOf, type View } from "./view.ts";

/** Rows that lie far apart are not fetched ahead by the processor itself. */
const ROWS_AHEAD = 16;

/**
 * Goes down the rows, and in each works out all values before it stores any. A view of one row stands for every row, so
 * as a target it gathers a sum or a maximum. Rows are of a multiple of 4 values.
 */
export function assign(emitter: Emitter, ...assignments: readonly Assignment[]): void {
  const { expression, views } = expressionOf(assignments);
  const [rows, columns] = [Math.max(...views.map(({ shape }) => shape[0])), views[0].shape[1]];
  const lanes = ([16, 8, 4] as const).find((lanes) => lanes <= emitter.lanes && columns % lanes === 0);
  const fits = ({ shape, strides, bytes }: View): boolean =>
    (shape[0] === rows || shape[0] === 1) && shape[1] === columns && strides[1] === bytes;
  if (!lanes || !views.every(fits) || assignments.some(([target]) => target.bytes !== 4)) {
    throw new Error(`Cannot combine [${views.map(({ shape }) => shape).join("], [")}].`);
  }
  emitter.loop([columns, emitter.panel / emitter.lanes * lanes], (span) => {
    const parts = views.map((view) => view.columns(span));
    emitter.call([expression, lanes], parts, () => writeRows(emitter, expression, parts, rows, lanes));
  });
}

function writeRows(
  emitter: Emitter,
  { steps, stores }: Expression,
  views: View[],
  rows: number,
  lanes: Lanes,
): void {
  const { code } = emitter;
  const vectors = range(views[0].shape[1] / lanes);
  const free = range(vectorRegisters(lanes));
  const take = (): number => {
    if (free.length === 0) throw new Error("A formula needs more registers than there are.");
    return free.pop()!;
  };
  const placeOf = (view: number, vector: number): Memory =>
    at(ARGUMENTS[view], vector * lanes * views[view].bytes);
  const load = (view: number): number[] =>
    vectors.map((vector) => {
      const register = take();
      code.load(lanes, register, placeOf(view, vector), views[view].bytes);
      return register;
    });
  const store = (view: number, registers: number[]): void =>
    registers.forEach((register, vector) => code.store(lanes, placeOf(view, vector), register));
  const gathering = new Map(
    stores.filter(({ view }) => views[view].shape[0] < rows).map(({ view }) => [view, load(view)]),
  );

  const values: number[][] = [];
  const isKept = (step: number, now: number): boolean =>
    gathering.has(steps[step].view!) || stores.some((store) => store.step === step) ||
    steps.slice(now + 1).some(({ operands }) => operands.includes(step));
  const workOut = ({ constant, view, mnemonic, operands, immediate }: Step, now: number): number[] => {
    if (view !== undefined) return gathering.get(view) ?? load(view);
    if (constant !== undefined) {
      const register = take();
      code.vector("Vbroadcastss", lanes, [register, emitter.constant(constant)]);
      return vectors.map(() => register);
    }
    const spent = new Set(operands.filter((step) => !isKept(step, now)));
    const reused = [...spent].find((step) =>
      steps[step].constant === undefined && (operands.length < 3 || step === operands[0])
    );
    const results = vectors.map((vector) => {
      const result = reused === undefined ? take() : values[reused][vector];
      const sources = operands.map((step) => values[step][vector]);
      // An instruction of three operands overwrites its first.
      if (sources.length === 3 && result !== sources[0]) code.vector("Vmovaps", lanes, [result, sources[0]]);
      code.vector(mnemonic!, lanes, [result, ...sources.slice(-2)], immediate);
      return result;
    });
    for (const step of spent) if (step !== reused) free.push(...new Set(values[step]));
    return results;
  };

  code.repeat("RAX", rows, () => {
    views.forEach(({ origin, shape, strides, bytes }, view) => {
      if (origin.home === "stack" || shape[0] === 1) return;
      for (const { start } of spansOf(shape[1] * bytes, CACHE_LINE)) {
        code.prefetch(at(ARGUMENTS[view], ROWS_AHEAD * strides[0] + start));
      }
    });
    steps.forEach((step, now) => values.push(workOut(step, now)));
    for (const { view, step } of stores) {
      if (!gathering.has(view)) store(view, values[step]);
      gathering.get(view)?.forEach((register, vector) =>
        code.vector("Vmovaps", lanes, [register, values[step][vector]])
      );
    }
    views.forEach(({ shape, strides }, view) => code.add(ARGUMENTS[view], shape[0] > 1 ? strides[0] : 0));
  });
  for (const [view, registers] of gathering) store(view, registers);
}
