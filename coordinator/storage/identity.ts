import { createHash } from "node:crypto";
import { readFile } from "node:fs/promises";
import { InputError } from "../../base/errors.ts";
import type { Config } from "../../configs/config.ts";
import { isTable } from "../../configs/table.ts";
import type { PolicySpec } from "../../policy/spec.ts";
import { teacherFingerprint } from "../../policy/teacher.ts";
import type { Example } from "../../ranking/example.ts";

/** What decides a run's result. A run resumes only under the identity that it began with. */
export interface Identity {
  readonly config: Config;
  /** Hashes of the inputs, which may move as long as they stay the same. */
  readonly fingerprints: {
    readonly data: string;
    readonly model: string;
    readonly reward: string;
    readonly extras?: string;
    readonly teacher?: string;
  };
  readonly startFrom?: StartFrom;
  /** Whether training pools are shuffled at each step. */
  readonly shuffled?: boolean;
}

/** Begin at `stage` with the weights in the folder `model`, as if the stages before it had chosen them. */
export interface StartFrom {
  readonly model: string;
  readonly stage: "warm-start" | "rl";
}

/** Keys and tables that say where and how the work is done, not what it is. */
const FREE_KEYS = [
  "checkpoint",
  "cluster",
  "compute",
  "monitoring",
  "data.dir",
  "data.encoding",
  "learner.activation_megabytes",
  "learner.backend",
  "learner.device",
  "learner.devices",
  "model.download",
  "model.encoder",
  "model.path",
  "reward.module",
  "rollout.actors",
  "rollout.backend",
  "rollout.concurrent_prompts",
  "rollout.devices",
  "warm_start.teacher",
];

const INPUTS = {
  data: "the examples in data.dir are not the same",
  model: "the base model is not the same",
  reward: "the file that reward.module names is not the same",
  extras: "the extra fields, the sequences or the items in data.dir are not the same",
  teacher: "the model in warm_start.teacher is not the same",
} as const;

export async function identify(
  spec: PolicySpec,
  data: { fingerprint: string; extrasFingerprint?: string; ranked?: boolean; train?: readonly Example[] },
  startFrom?: StartFrom,
): Promise<Identity> {
  const { config } = spec;
  const reward = config.reward.module === undefined ? "" : hash(await readFile(config.reward.module));
  const teacher = config.warm_start.teacher &&
    await teacherFingerprint(config.warm_start.teacher, data.train?.[0].task);
  const isRead = spec.pointer !== undefined || reward !== "";
  const extras = isRead && data.extrasFingerprint ? { extras: data.extrasFingerprint } : {};
  return {
    config,
    fingerprints: {
      data: data.fingerprint,
      model: spec.fingerprint,
      reward,
      ...extras,
      ...teacher && { teacher },
    },
    startFrom,
    // Only a language model sees the order of a pool.
    shuffled: config.model.policy === "language" && !data.ranked,
  };
}

/** A short name that two launches share exactly when one may resume the other. */
export function runId({ config, fingerprints }: Identity): string {
  return hash(JSON.stringify([[...bindingKeys(config)].sort(), fingerprints])).slice(0, 16);
}

/** @throws InputError with every difference that would alter the result. */
export function checkSameRun(dir: string, began: Identity, now: Identity): void {
  const [before, after] = [bindingKeys(began.config), bindingKeys(now.config)];
  const keys = [...new Set([...before.keys(), ...after.keys()])]
    .filter((key) => before.get(key) !== after.get(key))
    .map((key) => `${key} was ${before.get(key) ?? "unset"} and is now ${after.get(key) ?? "unset"}`);
  const input = (["data", "model", "reward", "extras", "teacher"] as const).find((name) =>
    name in began.fingerprints && began.fingerprints[name] !== now.fingerprints[name]
  );
  // A changed key changes fingerprints too, and is then the cause to name.
  const changes = keys.length > 0 ? keys : input ? [INPUTS[input]] : [];
  if (changes.length === 0) return;
  throw new InputError(
    `${dir} cannot be resumed with changes that would alter its result: ${changes.join("; ")}. ` +
      "Undo them, or start a new run with another --out.",
  );
}

function bindingKeys(config: Config): Map<string, string> {
  const entries = (key: string, value: unknown): [string, string][] => {
    if (FREE_KEYS.includes(key) || value === undefined) return [];
    if (!isTable(value)) return [[key, JSON.stringify(value)]];
    return Object.entries(value).flatMap(([name, inner]) => entries(key ? `${key}.${name}` : name, inner));
  };
  return new Map(entries("", config));
}

function hash(content: string | Uint8Array): string {
  return createHash("sha256").update(content).digest("hex");
}
