/**
 * The kernel of a linear layer in int8. Each row of activations and each output's weights have their own scale, and the
 * sums are exact, so a row's bits depend neither on the other rows nor on the instruction set.
 */
import { range } from "../../../base/lists.ts";
import type { LinearOptions } from "../../inference.ts";
import { assign } from "./assign.ts";
import type { Emitter } from "./emitter.ts";
import { GROUP, PANEL } from "./int8_weights.ts";
import { first, type Operand, spansOf } from "./operand.ts";
import { at } from "./registers.ts";
import { acrossLanes, bytes, div, gelu, max, min, mul, sub } from "./tree.ts";

const ROWS_PER_TASK = 48;
/** Rows are quantised 8 values at a time on every instruction set. */
const LANES = 8;
const LEVELS = 255;
const [LARGEST, SMALLEST] = [3e38, 1e-30];
/** A tile has this many vectors, each with a register for its 16-bit sums and one for its 32-bit sums. */
const TILE_VECTORS = 6;
/** The word of two 16-bit ones is a subnormal float, which a constant cannot hold. So it is kept shifted to the left. */
const ONES = { shift: 14, shifted: new Float32Array(Int16Array.of(2 ** 14, 2 ** 14).buffer)[0] };

/** `weight` and `scales` are laid out as in int8_weights.ts. */
export function int8Linear(
  emitter: Emitter,
  [rows, weight, scales, bias]: Operand[],
  [result]: Operand[],
  { activation }: LinearOptions,
): void {
  const [count, depth] = rows.shape;
  const buffers = { words: [ROWS_PER_TASK, depth / 4], ranges: [ROWS_PER_TASK, 2 * LANES], row: [depth] };
  emitter.parallelFor([[count, ROWS_PER_TASK]], buffers, ([down], scratch) => {
    const [words, ranges] = [scratch.words, scratch.ranges].map((whole) => whole.rows(first(down.length)));
    emitter.loop(
      [down.length, 1],
      (row) =>
        quantizeRow(emitter, rows.rows(down).rows(row), words.rows(row), ranges.rows(row), scratch.row),
    );
    emitter.loop([result.shape[1], PANEL], (across) => {
      const part = result.rows(down).columns(across);
      const panel = weight.rows(across).reshaped(depth / 4, PANEL);
      const operands = [part, words, panel, ranges, scales.columns(across), bias.columns(across)];
      emitter.call("int8", operands, () => writePanel(emitter, operands));
      if (activation) assign(emitter, [part, gelu(part)]);
    });
  });
}

/** Rounds a row to `low + step * byte`. `range` gets a vector of `low`, and one of `step`. */
function quantizeRow(emitter: Emitter, row: Operand, words: Operand, range: Operand, scratch: Operand): void {
  const inVectors = (whole: Operand): Operand => whole.reshaped(whole.shape.at(-1)! / LANES, LANES);
  const [values, levels] = [row, scratch].map(inVectors);
  const [low, step] = spansOf(2 * LANES, LANES).map((span) => range.columns(span));
  const high = step;
  assign(emitter, [low, LARGEST], [high, -LARGEST]);
  assign(emitter, [low, min(low, values)], [high, max(high, values)]);
  const least = acrossLanes(min, low);
  assign(emitter, [low, least], [step, max(mul(sub(acrossLanes(max, high), least), 1 / LEVELS), SMALLEST)]);
  assign(emitter, [levels, div(sub(values, low), step)]);
  const quarters = spansOf(levels.shape[0], levels.shape[0] / 4).map((span) => levels.rows(span));
  assign(emitter, [inVectors(words), bytes(quarters)]);
}

/** A tile of the result stays in registers. Each group of words is summed in 16 bits, and only then widened. */
function writePanel(emitter: Emitter, [result, words, , ranges, scales]: Operand[]): void {
  const { code, lanes } = emitter;
  const [rows, depth] = words.shape;
  const vectors = range(PANEL / lanes);
  const height = TILE_VECTORS / vectors.length;
  const sum = (row: number, vector: number): number => row * vectors.length + vector;
  const short = (row: number, vector: number): number => TILE_VECTORS + sum(row, vector);
  const [broadcast, product, ...factors] = range(4).map((index) => 2 * TILE_VECTORS + index);
  const write = (mnemonic: string, ...operands: Parameters<typeof code.vector>[2]): void =>
    code.vector(mnemonic, lanes, operands);

  const tile = (rows: number): void => {
    const cells = range(rows).flatMap((row) => vectors.map((vector) => [row, vector] as const));
    for (const cell of cells) write("Vxorps", sum(...cell), sum(...cell), sum(...cell));
    code.move("R10", "RSI");
    code.move("R11", "RDX");
    code.repeat("RAX", depth / GROUP, () => {
      for (const word of range(GROUP)) {
        for (const vector of vectors) {
          code.load(lanes, factors[vector], at("R11", 4 * (word * PANEL + vector * lanes)));
        }
        for (const [row, vector] of cells) {
          if (vector === 0) write("Vbroadcastss", broadcast, at("R10", row * words.strides[0] + 4 * word));
          write("Vpmaddubsw", word === 0 ? short(row, vector) : product, broadcast, factors[vector]);
          if (word > 0) write("Vpaddw", short(row, vector), short(row, vector), product);
        }
      }
      write("Vbroadcastss", broadcast, emitter.constant(ONES.shifted));
      code.vector("Vpsrld", lanes, [broadcast, broadcast], ONES.shift);
      for (const cell of cells) {
        write("Vpmaddwd", product, short(...cell), broadcast);
        write("Vpaddd", sum(...cell), sum(...cell), product);
      }
      code.add("R10", 4 * GROUP);
      code.add("R11", 4 * GROUP * PANEL);
    });
    // (sum * step + the column's total * low) * the column's scale + bias
    for (const [row, vector] of cells) {
      const [value, column, [low, step]] = [sum(row, vector), 4 * lanes * vector, factors];
      write("Vbroadcastss", low, at("RCX", row * ranges.strides[0]));
      write("Vbroadcastss", step, at("RCX", row * ranges.strides[0] + 4 * LANES));
      write("Vcvtdq2ps", value, value);
      write("Vmulps", value, value, step);
      write("Vfmadd231ps", value, low, at("R8", scales.strides[0] + column));
      write("Vmulps", value, value, at("R8", column));
      write("Vaddps", value, value, at("R9", column));
      code.store(lanes, at("RDI", row * result.strides[0] + column), value);
    }
    code.add("RDI", rows * result.strides[0]);
    code.add("RSI", rows * words.strides[0]);
    code.add("RCX", rows * ranges.strides[0]);
  };

  code.repeat("R12", Math.floor(rows / height), () => tile(height));
  if (rows % height > 0) tile(rows % height);
}
