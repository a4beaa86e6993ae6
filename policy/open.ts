import type { Backend } from "../compute/backend.ts";
import { readModelFolder } from "./model_folder.ts";
import type { Policy } from "./policy.ts";
import type { PolicySpec } from "./spec.ts";
import { TransformerPolicy } from "./transformer_policy.ts";

/** The policy that a run starts from. Equal specs give equal weights. */
export function openPolicy(spec: PolicySpec, backend: Backend): Promise<Policy> {
  return TransformerPolicy.open(spec, backend);
}

/** A saved model, or a Hugging Face folder as published, to rank with. */
export async function loadPolicy(dir: string, backend: Backend): Promise<Policy> {
  return TransformerPolicy.restore(await readModelFolder(dir), backend);
}
