import { type Node, topologicalOrder } from "./graph.ts";
import { isUpcast } from "./layout.ts";

/** Constants with more values than this are not compared. */
const LONGEST_COMPARED = 8;

/** Merges equal nodes. A 16-bit weight is still upcast for each use. */
export function eliminateCommonSubexpressions(outputs: readonly Node[]): Node[] {
  const first = new Map<string, Node>();
  const merged = new Map<Node, Node>();
  const ids = new Map<Node, number>();
  for (const original of topologicalOrder(outputs)) {
    const inputs = original.inputs.map((input) => merged.get(input)!);
    const { op, shape, type, attributes, values } = original;
    const isUnshared = isUpcast(original) || (values?.length ?? 0) > LONGEST_COMPARED;
    const key = isUnshared ? String(ids.size) : JSON.stringify([
      op,
      shape,
      type,
      attributes,
      inputs.map((input) => ids.get(input)),
      values && Array.from(values, (value) => Object.is(value, -0) ? "-0" : String(value)),
    ]);
    if (!first.has(key)) {
      first.set(key, { ...original, inputs });
      ids.set(first.get(key)!, ids.size);
    }
    merged.set(original, first.get(key)!);
  }
  return outputs.map((output) => merged.get(output)!);
}
