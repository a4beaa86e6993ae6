import { elementCount } from "../../shape.ts";
import { apply, type CustomCall, type Node } from "../../trace/graph.ts";
import type { Emitter } from "./emitter.ts";
import type { Operand } from "./operand.ts";

export const DOMAIN = "fgrpo";

/** Writes the code of an operator, for tensors of known shapes. `settings` are plain JSON. */
export type Kernel<Settings> = (
  emitter: Emitter,
  inputs: Operand[],
  outputs: Operand[],
  settings: Settings,
) => void;

/** The outputs of a generated operator. The first is the operator itself. */
export function generate<Settings>(
  kernel: Kernel<Settings>,
  inputs: readonly Node[],
  { outputs, settings, work }: Pick<CustomCall, "outputs" | "work"> & { settings: Settings },
): Node[] {
  const customCall = { kernel, settings, inputs: inputs.map(({ shape }) => shape), outputs, work };
  const sources = inputs.map((input) => input.op === "Reshape" ? input.inputs[0] : input);
  sources.forEach(({ type, shape }, index) => {
    const wanted = inputs[index].shape;
    if ((type === "float32" || type === "float16") && elementCount(shape) === elementCount(wanted)) return;
    throw new Error(`${kernel.name} cannot read ${type}[${shape}] as numbers of the shape [${wanted}].`);
  });
  const key = JSON.stringify([kernel.name, customCall, sources.map(({ type }) => type)]);
  const node = {
    ...apply(DOMAIN, sources, { shape: outputs[0], type: "float32", attributes: { key } }),
    customCall,
  };
  return outputs.map((shape, index) =>
    index === 0 ? node : apply("Output", [node], { shape, attributes: { index } })
  );
}
