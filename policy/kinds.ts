import { InputError } from "../base/errors.ts";
import type { Backend } from "../compute/backend.ts";
import type { Config } from "../configs/config.ts";
import type { Splits } from "../data/splits.ts";
import type { Example, Task } from "../ranking/example.ts";
import { item } from "./item/kind.ts";
import type { OpenOptions, PolicyKind } from "./kind.ts";
import { language } from "./language/kind.ts";
import { evidence } from "./pointer/evidence/kind.ts";
import { recommender } from "./pointer/recommender/kind.ts";
import { Policy } from "./policy.ts";
import type { Base, SavedModel, Spec } from "./spec.ts";

/** Every kind of policy. Where two share a `policy` and the task is not known, the first is taken. */
export const KINDS: readonly PolicyKind[] = [recommender, evidence, language, item];

export function kindOf({ kind }: Pick<Spec, "kind">): PolicyKind {
  return KINDS.find(({ name }) => name === kind)!;
}

/** The kind that a value of `model.policy` stands for on this task. */
export function kindFor(policy: string, task?: Task): PolicyKind {
  return KINDS.find((kind) => kind.policy === policy && (!task || (kind.task ?? task) === task))!;
}

/** The base that a config names, if it names one. It is downloaded if the config allows. */
export async function findBase(
  { base }: PolicyKind,
  { model }: Config,
  signal?: AbortSignal,
): Promise<Base | undefined> {
  return base && model[base.key] !== undefined ? await base.find(model, signal) : undefined;
}

/**
 * Decides which model a run trains.
 * @param options.earlier The model that `model.start_from` names.
 * @throws InputError if the model cannot be used, or cannot take one of the examples.
 */
export async function describePolicy(
  config: Config,
  data: Splits<readonly Example[]>,
  { earlier, signal, warn = () => {} }: {
    earlier?: SavedModel;
    signal?: AbortSignal;
    warn?(message: string): void;
  } = {},
): Promise<Spec> {
  const kind = kindFor(config.model.policy, data.train[0]?.task);
  if (earlier && earlier.spec.kind !== kind.name) {
    throw new InputError(
      `model.start_from: ${earlier.place} holds ${
        kindOf(earlier.spec).title
      }, but this run trains ${kind.title}.`,
    );
  }
  const spec = { kind: kind.name, config, base: await findBase(kind, config, signal), earlier: earlier?.dir };
  return { ...spec, ...await kind.describe(spec, data, { earlier: earlier?.spec, warn }) };
}

/** The policy that a run starts from, short of the weights of `model.start_from`. */
export function openPolicy(spec: Spec, backend: Backend, options: OpenOptions = {}): Promise<Policy> {
  return kindOf(spec).open(spec, backend, options);
}
