import type { Program } from "../backend.ts";

export type AnyProgram = Program<never, never>;

const ids = new WeakMap<AnyProgram, number>();
let programs = 0;

/** Equal for two calls exactly when one trace serves both. */
export function programKey(
  program: AnyProgram,
  inputs: Readonly<Record<string, { readonly signature: { readonly text: string } }>>,
  settings: unknown,
): string {
  if (!ids.has(program)) ids.set(program, programs++);
  let key = `${ids.get(program)} ${JSON.stringify(settings)}`;
  for (const name in inputs) key += name + inputs[name].signature.text;
  return key;
}
