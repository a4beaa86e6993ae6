/** Formulas as a list of steps. It is plain JSON, so equal formulas can share a routine. */
import type { Formula } from "./formula.ts";
import { View } from "./view.ts";

export type Assignment = readonly [target: View, value: Formula];

/** A constant, a view or an instruction. Operands are earlier steps. Views and steps go by their numbers. */
export interface Step {
  readonly constant?: number;
  readonly view?: number;
  readonly mnemonic?: string;
  readonly operands: readonly number[];
  readonly immediate?: number;
}

export interface Expression {
  readonly steps: readonly Step[];
  readonly stores: readonly { readonly view: number; readonly step: number }[];
}

export function expressionOf(assignments: readonly Assignment[]): { expression: Expression; views: View[] } {
  const views: View[] = [];
  const steps: Step[] = [];
  const numbers = new Map<Formula, number>();
  const numberOfView = (view: View): number =>
    views.includes(view) ? views.indexOf(view) : views.push(view) - 1;
  const stepOf = (formula: Formula): number => {
    // A constant is read anew for each use, which spares a register.
    if (typeof formula === "number") return steps.push({ constant: formula, operands: [] }) - 1;
    if (!numbers.has(formula)) {
      if (formula instanceof View) steps.push({ view: numberOfView(formula), operands: [] });
      else {
        for (const operand of formula.operands) if (typeof operand !== "number") stepOf(operand);
        steps.push({ ...formula, operands: formula.operands.map(stepOf) });
      }
      numbers.set(formula, steps.length - 1);
    }
    return numbers.get(formula)!;
  };
  const stores = assignments.map(([target, value]) => ({ view: numberOfView(target), step: stepOf(value) }));
  return { expression: { steps, stores }, views };
}
