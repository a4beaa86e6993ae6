import { existsSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { InputError } from "../base/errors.ts";
import type { TextOptions } from "../base/text.ts";
import { holdsRun, readIdentity } from "../coordinator/storage/run_folder.ts";
import { readExamples } from "../data/examples.ts";
import { describeLeaks } from "../data/leakage.ts";
import { readManifest } from "../data/manifest.ts";
import { describeUnknownIds } from "../data/unknown_ids.ts";
import { readItems, readSequences } from "../data/whole_log.ts";
import type { Example } from "../ranking/example.ts";

/**
 * A run's warnings about its data, for the examples `test` of the file `path`. The training data is that of the run which
 * `model` lies in, or else what lies beside the file.
 */
export async function describeData(
  test: readonly Example[],
  path: string,
  { model, encoding }: TextOptions & { readonly model?: string },
): Promise<string[]> {
  const warnings: string[] = [];
  const dir = await dataOfRun(model) ?? dirname(path);
  // The measurement does not need these files, so one that cannot be read must not stop it.
  const optional = async <T>(name: string, read: (path: string) => Promise<T>): Promise<T | undefined> => {
    if (!existsSync(join(dir, name))) return undefined;
    return await read(join(dir, name)).catch((error) => {
      if (!(error instanceof InputError)) throw error;
      return void warnings.push(`The check for leaks leaves out ${error.message}`);
    });
  };
  const reading = { encoding, labelled: "optional", pooled: false } as const;
  const train = await optional("train.jsonl", (path) => readExamples(path, reading)) ?? [];
  const sequences = await optional("sequences.jsonl", (path) => readSequences(path, reading));
  const items = await optional("items.jsonl", (path) => readItems(path, reading));
  return [
    ...describeLeaks({ train, validation: [], test, sequences }, await readManifest(dirname(path))),
    ...describeUnknownIds([...test, ...train], { items, sequences }),
    ...warnings,
  ].map((warning) => warning.replace(/^Warning: /, ""));
}

async function dataOfRun(model?: string): Promise<string | undefined> {
  const run = model && [model, dirname(resolve(model))].find(holdsRun);
  const dir = run && (await readIdentity(run).catch(() => undefined))?.config.data.dir;
  return dir && existsSync(dir) ? dir : undefined;
}
