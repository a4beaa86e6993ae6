import { InputError } from "../base/errors.ts";
import { didYouMean } from "../base/suggest.ts";
import { quote } from "../base/text.ts";
import { KEYS, schemaOf } from "../configs/keys.ts";

/** The paper's ablations. */
export const ABLATIONS: ReadonlyMap<string, string> = new Map([
  ["lambda", "train.lambda=0.5,1,2"],
  ["slate-size", "reward.slate_cap=5,10,15"],
  ["slate-reward", "reward.slate=recall,f1"],
]);

/** The `KEY=VALUE` of each point of a sweep, which is an ablation's name or `KEY=VALUE,VALUE,…`. */
export function sweepSettings(sweep: string): string[] {
  const [, key, values] = /^\s*([^=\s]+)\s*=(.+)$/s.exec(ABLATIONS.get(sweep) ?? sweep) ?? [];
  if (key === undefined) {
    throw new InputError(
      `--sweep ${quote(sweep)}: expected ${[...ABLATIONS.keys()].join(", ")} or KEY=VALUE,VALUE.` +
        didYouMean(sweep, ABLATIONS.keys()),
    );
  }
  if (!schemaOf(key)) {
    throw new InputError(`--sweep: unknown key ${quote(key)}.${didYouMean(key, KEYS.keys())}`);
  }
  if (key === "seed" || key.startsWith("data.")) {
    throw new InputError(
      `--sweep: ${key} cannot vary, since all rows share their seeds and data. Run another comparison.`,
    );
  }
  return values.split(",").map((value) => value.trim()).filter(Boolean).map((value) => `${key}=${value}`);
}
