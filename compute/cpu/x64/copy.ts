/** The routine that copies a matrix, which may be transposed or in 16 bits, into rows of 32. */
import { range } from "../../../base/lists.ts";
import { sameShape } from "../../trace/graph.ts";
import { assign } from "./assign.ts";
import type { Emitter } from "./emitter.ts";
import type { Operand } from "./operand.ts";
import { at } from "./registers.ts";

/** Both lengths of a transposed source are multiples of 4. */
export function copy(emitter: Emitter, target: Operand, source: Operand): void {
  if (source.strides[1] === source.bytes) return assign(emitter, [target, source]);
  const fits = sameShape(target.shape, source.shape) && target.shape.every((length) => length % 4 === 0) &&
    source.strides[0] === source.bytes && target.strides[1] === 4;
  if (!fits) throw new Error(`Cannot transpose [${source.transposed.shape}] into [${target.shape}].`);
  emitter.call("transpose", [target, source], () => writeTranspose(emitter, target, source.transposed));
}

/** Goes through `source` in squares, each transposed in registers by interleaving single values, pairs and then fours. */
function writeTranspose({ code }: Emitter, target: Operand, source: Operand): void {
  const [rows, columns] = source.shape;
  const side = rows % 8 === 0 && columns % 8 === 0 ? 8 : 4;
  const lines = range(side);
  code.repeat("R12", rows / side, () => {
    code.move("R10", "RDI");
    code.move("R11", "RSI");
    code.repeat("RAX", columns / side, () => {
      for (const line of lines) {
        code.load(side, line, at("R11", line * source.strides[0]), source.bytes);
        code.prefetch(at("R11", (line + side) * source.strides[0]));
      }
      for (const line of lines) {
        code.vector(line & 1 ? "Vunpckhps" : "Vunpcklps", side, [8 + line, line & 6, line | 1]);
      }
      for (const line of lines) {
        const pair = 8 + (line & 4) + (line >> 1 & 1);
        code.vector("Vshufps", side, [line, pair, pair + 2], line & 1 ? 0xee : 0x44);
      }
      for (const line of lines) {
        if (side === 8) {
          code.vector("Vperm2f128", side, [8 + line, line & 3, line | 4], line & 4 ? 0x31 : 0x20);
        }
        code.store(side, at("R10", line * target.strides[0]), side === 8 ? 8 + line : line);
      }
      code.add("R10", side * target.strides[0]);
      code.add("R11", side * source.bytes);
    });
    code.add("RDI", 4 * side);
    code.add("RSI", side * source.strides[0]);
  });
}
