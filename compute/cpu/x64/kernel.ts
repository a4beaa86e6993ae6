import type { Shape } from "../../backend.ts";
import { elementCount } from "../../shape.ts";
import { apply, type Node } from "../graph.ts";
import type { View } from "./view.ts";
import type { Writer } from "./writer.ts";

export const DOMAIN = "fgrpo";

/** Writes the code of an operator, for tensors of known shapes. `settings` are plain JSON. */
export type Kernel<Settings> = (writer: Writer, inputs: View[], outputs: View[], settings: Settings) => void;

/** All that the code of a node depends on. */
export interface Specification<Settings = never> {
  readonly kernel: Kernel<Settings>;
  readonly settings: Settings;
  readonly inputs: readonly Shape[];
  readonly outputs: readonly Shape[];
  /** About how many multiplications it takes. */
  readonly work: number;
}

/** The outputs of a generated operator. The first is the operator itself. */
export function generate<Settings>(
  kernel: Kernel<Settings>,
  inputs: readonly Node[],
  { outputs, settings, work }: Omit<Specification<Settings>, "kernel" | "inputs">,
): Node[] {
  const specification = { kernel, settings, inputs: inputs.map(({ shape }) => shape), outputs, work };
  const sources = inputs.map((input) => input.op === "Reshape" ? input.inputs[0] : input);
  sources.forEach(({ type, shape }, index) => {
    const wanted = inputs[index].shape;
    if ((type === "float32" || type === "float16") && elementCount(shape) === elementCount(wanted)) return;
    throw new Error(`${kernel.name} cannot read ${type}[${shape}] as numbers of the shape [${wanted}].`);
  });
  const key = JSON.stringify([kernel.name, specification, sources.map(({ type }) => type)]);
  const node = {
    ...apply(DOMAIN, sources, { shape: outputs[0], type: "float32", attributes: { key } }),
    specification: specification as unknown as Specification,
  };
  return outputs.map((shape, index) =>
    index === 0 ? node : apply("Output", [node], { shape, attributes: { index } })
  );
}
