/** Runs the code for 16 lanes, bfloat16 and VNNI included, on a processor that has only AVX2. */
import { Assembler } from "../../../compute/cpu/x64/assembler.ts";
import { availableSets } from "../../../compute/cpu/x64/processor.ts";
import { at } from "../../../compute/cpu/x64/registers.ts";

/** Routines call nothing, so the 32 registers can live below the stack pointer. */
const homeOf = (operand, half: number, bytes = 32) =>
  typeof operand === "number"
    ? at("RSP", -4096 + 64 * operand + 32 * half)
    : at(operand.base, operand.offset + bytes * half);

/** While this is held, an instruction on 16 lanes is written as two on 8, unless the processor can run them all. */
export function emulateAvx512(): Disposable {
  const { vector, store } = Assembler.prototype;
  const restore = { [Symbol.dispose]: () => void Object.assign(Assembler.prototype, { vector, store }) };
  if (availableSets().includes("avx512_bf16")) return restore;

  // The real instruction is encoded too, so that one which does not exist fails.
  const unused = new Assembler();
  Assembler.prototype.vector = function (mnemonic, lanes, operands, immediate) {
    if (lanes !== 16) return vector.call(this, mnemonic, lanes, operands, immediate);
    vector.call(unused, mnemonic, lanes, operands, immediate);
    const write = (mnemonic, operands, immediate?) => vector.call(this, mnemonic, 8, operands, immediate);
    const bytes = { Vbroadcastss: 0, Vbroadcastf32x8: 0, Vinsertf32x8: 0, Vcvtph2ps: 16 }[mnemonic] ?? 32;
    for (const half of [0, 1]) {
      const halves = operands.map((operand, index) =>
        typeof operand === "number"
          ? (write("Vmovups", [index, homeOf(operand, half)]), index)
          : homeOf(operand, half, bytes)
      );
      if (mnemonic === "Vdpbf16ps") {
        // As Intel's manual has it: two fused multiply-adds, first of the words' upper halves.
        for (const source of [1, 2]) write("Vpsrld", [2 + source, source], 16);
        for (const pair of [[3, 4], [1, 2]]) {
          for (const source of pair) write("Vpslld", [source, source], 16);
          write("Vfmadd231ps", [0, ...pair]);
        }
      } else if (mnemonic === "Vpdpbusd") {
        // Unsigned bytes times signed ones, widened to 16 bits: first the odd bytes, then the even.
        for (const shift of [0, 8]) {
          for (const source of [1, 2]) write("Vpsllw", [2 + source, source], shift);
          write("Vpsrlw", [3, 3], 8);
          write("Vpsraw", [4, 4], 8);
          write("Vpmaddwd", [3, 3, 4]);
          write("Vpaddd", [0, 0, 3]);
        }
      } else if (mnemonic === "Vpdpwssd") {
        write("Vpmaddwd", [3, 1, 2]);
        write("Vpaddd", [0, 0, 3]);
      } else if (mnemonic === "Vbroadcastf32x8") write("Vmovups", halves);
      else if (mnemonic === "Vinsertf32x8") write("Vmovups", [0, halves[half === immediate ? 2 : 1]]);
      else if (mnemonic === "Vcvtph2ps" && typeof operands[1] === "number") {
        // The source has 8 lanes, so it is a real register.
        write("Vperm2f128", [0, operands[1], operands[1]], half);
        write(mnemonic, [0, 0]);
      } else write(mnemonic, halves, immediate);
      store.call(this, 8, homeOf(operands[0], half), 0);
    }
  };
  Assembler.prototype.store = function (lanes, target, source) {
    if (lanes !== 16) return store.call(this, lanes, target, source);
    for (const half of [0, 1]) {
      vector.call(this, "Vmovups", 8, [0, homeOf(source, half)]);
      store.call(this, 8, homeOf(target, half), 0);
    }
  };
  return restore;
}
