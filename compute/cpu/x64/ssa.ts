/** Expression trees in static single assignment form. It is plain JSON, so equal trees can share a routine. */
import { Operand } from "./operand.ts";
import type { Tree } from "./tree.ts";

export type Assignment = readonly [target: Operand, value: Tree];

/** Broadcasts a constant, loads an operand, or applies `mnemonic`. A value is named by its instruction's index. */
export interface Instruction {
  readonly constant?: number;
  /** An index into the routine's operands. */
  readonly operand?: number;
  readonly mnemonic?: string;
  readonly inputs: readonly number[];
  readonly immediate?: number;
}

export interface Ssa {
  readonly instructions: readonly Instruction[];
  readonly stores: readonly { readonly operand: number; readonly value: number }[];
}

export function toSsa(assignments: readonly Assignment[]): { ssa: Ssa; operands: Operand[] } {
  const operands: Operand[] = [];
  const instructions: Instruction[] = [];
  const values = new Map<Tree, number>();
  const indexOf = (operand: Operand): number =>
    operands.includes(operand) ? operands.indexOf(operand) : operands.push(operand) - 1;
  const lower = (tree: Tree): number => {
    // A constant is read anew for each use, which spares a register.
    if (typeof tree === "number") return instructions.push({ constant: tree, inputs: [] }) - 1;
    if (!values.has(tree)) {
      if (tree instanceof Operand) instructions.push({ operand: indexOf(tree), inputs: [] });
      else {
        for (const input of tree.inputs) if (typeof input !== "number") lower(input);
        instructions.push({ ...tree, inputs: tree.inputs.map(lower) });
      }
      values.set(tree, instructions.length - 1);
    }
    return values.get(tree)!;
  };
  const stores = assignments.map(([target, tree]) => ({ operand: indexOf(target), value: lower(tree) }));
  return { ssa: { instructions, stores }, operands };
}
