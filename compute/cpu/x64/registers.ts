export type Integer = `R${"AX" | "BX" | "CX" | "DX" | "SI" | "DI" | "BP" | "SP" | 8 | 9 | 10 | 11 | 12 | 15}`;

/** How many 32-bit numbers a vector register holds. */
export type Lanes = 4 | 8 | 16;

export interface Memory {
  readonly base: Integer;
  readonly offset: number;
}

export function at(base: Integer, offset = 0): Memory {
  return { base, offset };
}

export function vectorRegisters(lanes: Lanes): number {
  return lanes === 16 ? 32 : 16;
}
