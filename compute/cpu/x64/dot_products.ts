/**
 * The microkernel for a few rows, as in decoding, where packing a weight would cost more than using it. It reads the
 * weight once, as it lies. Vectors have 8 lanes on every processor, since their length sets the order of the sums.
 */
import { range } from "../../../base/lists.ts";
import { CACHE_LINE, type Emitter } from "./emitter.ts";
import { type Operand, spansOf } from "./operand.ts";
import { at } from "./registers.ts";

const LANES = 8;
/** A tile's 12 sums, its 3 rows and one vector of the weight fill the 16 registers. */
const TILE = { rows: 3, columns: 4 };
const [FIRST_ROW, WEIGHT] = [12, 15];
/** How far ahead of its use the weight is fetched from main memory. */
const PREFETCH_BYTES = 4096;

/** Sets `result` [rows, columns] to `left` [rows, depth] times the transpose of `weight` [columns, depth], or adds it. */
export function dotProducts(
  emitter: Emitter,
  result: Operand,
  left: Operand,
  weight: Operand,
  mode: "set" | "add",
): void {
  const operands = [result, left, weight];
  const [[rows, columns], depth] = [result.shape, left.shape[1]];
  const fits = left.shape[0] === rows && weight.shape[0] === columns && weight.shape[1] === depth &&
    depth % LANES === 0 && columns % TILE.columns === 0 && left.bytes === 4 &&
    operands.every(({ strides, bytes }) => strides[1] === bytes);
  if (!fits) throw new Error(`Cannot take the dot products of [${left.shape}] and [${weight.shape}].`);
  emitter.call(["dot", mode], operands, () => writeTiles(emitter, operands, mode));
}

function writeTiles({ code }: Emitter, [result, left, weight]: Operand[], mode: "set" | "add"): void {
  const steps = left.shape[1] / LANES;
  const unrolled = [4, 2, 1].find((count) => steps % count === 0)!;
  const tiles = spansOf(left.shape[0], TILE.rows);
  const tileBytes = TILE.columns * weight.strides[0];
  // Prefetches are spread over all the work on these columns, so that memory and arithmetic overlap.
  const prefetched = Math.ceil(tileBytes / (tiles.length * steps / unrolled));
  const sum = (row: number, column: number): number => row * TILE.columns + column;

  const addTerms = (first: number, rows: number): void => {
    for (const { start } of spansOf(prefetched, CACHE_LINE)) code.prefetch(at("RCX", start));
    code.add("RCX", prefetched);
    for (const step of range(unrolled)) {
      for (const row of range(rows)) {
        code.load(LANES, FIRST_ROW + row, at("R10", (first + row) * left.strides[0] + step * LANES * 4));
      }
      for (const column of range(TILE.columns)) {
        const place = at("R11", column * weight.strides[0] + step * LANES * weight.bytes);
        code.load(LANES, WEIGHT, place, weight.bytes);
        for (const row of range(rows)) {
          code.vector("Vfmadd231ps", LANES, [sum(row, column), FIRST_ROW + row, WEIGHT]);
        }
      }
    }
    code.add("R10", unrolled * LANES * 4);
    code.add("R11", unrolled * LANES * weight.bytes);
  };

  /** Adds up the lanes of a row's four sums, which leaves the four results side by side. */
  const store = (row: number, offset: number): void => {
    const [a, b, c, d] = range(TILE.columns).map((column) => sum(row, column));
    for (const pair of [[a, b], [c, d], [a, c]]) code.vector("Vhaddps", LANES, [pair[0], ...pair]);
    code.vector("Vperm2f128", LANES, [b, a, a], 1);
    code.vector("Vaddps", 4, [a, a, b]);
    if (mode === "add") code.vector("Vaddps", 4, [a, a, at("RDI", offset)]);
    code.store(4, at("RDI", offset), a);
  };

  code.repeat("R12", result.shape[1] / TILE.columns, () => {
    code.integer("Lea_r64_m", "RCX", at("RDX", Math.max(tileBytes, PREFETCH_BYTES)));
    for (const { start, length } of tiles) {
      for (const register of range(length * TILE.columns)) {
        code.vector("Vxorps", LANES, [register, register, register]);
      }
      code.move("R10", "RSI");
      code.move("R11", "RDX");
      code.repeat("RAX", steps / unrolled, () => addTerms(start, length));
      for (const row of range(length)) store(row, (start + row) * result.strides[0]);
    }
    code.add("RDI", 4 * TILE.columns);
    code.add("RDX", tileBytes);
  });
}
