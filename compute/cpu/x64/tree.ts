/** Expression trees of elementwise arithmetic, which `assign` compiles. */
import type { Operand } from "./operand.ts";

export type Tree = number | Operand | Operation;

export interface Operation {
  readonly mnemonic: string;
  readonly inputs: readonly Tree[];
  readonly immediate?: number;
}

function binary(mnemonic: string): (a: Tree, b: Tree) => Tree {
  return (a, b) => ({ mnemonic, inputs: [a, b] });
}

export const add = binary("Vaddps");
export const sub = binary("Vsubps");
export const mul = binary("Vmulps");
export const div = binary("Vdivps");
/** These two give `b` if either is NaN. */
export const max = binary("Vmaxps");
export const min = binary("Vminps");

export function sqrt(x: Tree): Tree {
  return { mnemonic: "Vsqrtps", inputs: [x] };
}

/** `a` times `b` plus `c`, rounded once. */
export function fma(a: Tree, b: Tree, c: Tree): Tree {
  return { mnemonic: "Vfmadd213ps", inputs: [a, b, c] };
}

/** Adding this rounds to a whole number, and leaves that number in the lowest bits, biased like an exponent. */
const ROUNDER = 1.5 * 2 ** 23 + 127;
const LN2 = { high: Math.fround(Math.LN2), low: Math.LN2 - Math.fround(Math.LN2) };
const TAYLOR = [1 / 5040, 1 / 720, 1 / 120, 1 / 24, 1 / 6, 1 / 2, 1, 1];

/** A power of two times a short series. It is exactly 0 from -88 down, and grows no further from 88 up. */
export function exp(x: Tree): Tree {
  const bounded = min(88, max(-88, x));
  const rounded = fma(bounded, Math.LOG2E, ROUNDER);
  const whole = sub(rounded, ROUNDER);
  const rest = fma(whole, -LN2.low, fma(whole, -LN2.high, bounded));
  const series = TAYLOR.slice(1).reduce<Tree>((sum, term) => fma(sum, rest, term), TAYLOR[0]);
  return mul(series, { mnemonic: "Vpslld", inputs: [rounded], immediate: 23 });
}

/** Abramowitz and Stegun's formula 7.1.26, which gives erfc within 1.5e-7. */
const ERFC = { p: 0.3275911, series: [1.061405429, -1.453152027, 1.421413741, -0.284496736, 0.254829592] };

/** `x` times the normal distribution function, written as ReLU less a tail so that both signs share one formula. */
export function gelu(x: Tree): Tree {
  const size = max(sub(0, x), x);
  const t = div(1, fma(size, ERFC.p * Math.SQRT1_2, 1));
  const series = ERFC.series.map((term): Tree => -term / 2).reduce((sum, term) => fma(sum, t, term));
  return fma(mul(mul(series, t), size), exp(mul(mul(x, x), -0.5)), max(0, x));
}

/** Veltkamp's splitting: the nearest number of 8 significant bits, with ties to even. It overflows from 5e33 up. */
function bfloat16(x: Tree): Tree {
  const scaled = mul(x, 2 ** 16 + 1);
  return sub(scaled, sub(scaled, x));
}

/** Two numbers rounded to bfloat16, in the halves of one word. */
export function bfloat16Pair(low: Tree, high: Tree): Tree {
  const shifted = { mnemonic: "Vpsrld", inputs: [bfloat16(low)], immediate: 16 };
  return { mnemonic: "Vorps", inputs: [shifted, bfloat16(high)] };
}

/** Two numbers rounded to 16-bit integers, in the halves of one word. */
export function int16Pair(low: Tree, high: Tree): Tree {
  const [first, second] = [low, high].map((x): Tree => ({
    mnemonic: "Vpslld",
    inputs: [{ mnemonic: "Vcvtps2dq", inputs: [x] }],
    immediate: 16,
  }));
  return { mnemonic: "Vorps", inputs: [{ mnemonic: "Vpsrld", inputs: [first], immediate: 16 }, second] };
}

/** Combines the 8 lanes of a vector, and gives the result in each. */
export function acrossLanes(combine: (a: Tree, b: Tree) => Tree, vector: Tree): Tree {
  const swaps = [["Vperm2f128", 0x01], ["Vshufps", 0x4e], ["Vshufps", 0xb1]] as const;
  return swaps.reduce(
    (x, [mnemonic, immediate]) => combine(x, { mnemonic, inputs: [x, x], immediate }),
    vector,
  );
}

/** Four numbers from 0 to 255, rounded to the bytes of one word, the lowest first. */
export function bytes(numbers: readonly Tree[]): Tree {
  return numbers.map((x): Tree => ({ mnemonic: "Vcvtps2dq", inputs: [x] })).reduceRight((higher, byte) => ({
    mnemonic: "Vorps",
    inputs: [{ mnemonic: "Vpslld", inputs: [higher], immediate: 8 }, byte],
  }));
}
