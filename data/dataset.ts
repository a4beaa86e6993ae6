import { createHash } from "node:crypto";
import { readdir } from "node:fs/promises";
import { join } from "node:path";
import { InputError } from "../base/errors.ts";
import { quote } from "../base/text.ts";
import type { DataSettings } from "../configs/schema/data.ts";
import type { Example } from "../ranking/example.ts";
import { exampleToJson, readExamples } from "./examples.ts";
import { generateSplits } from "./generated.ts";
import { checkManifest } from "./manifest.ts";
import { mapSplits, type Split, SPLITS, type Splits } from "./splits.ts";

export interface Dataset extends Splits<Example[]> {
  /** Whether this is the generated catalogue, whose figures say nothing about real data. */
  readonly generated: boolean;
  /** A hash of the examples, whichever way their files were saved. */
  readonly fingerprint: string;
}

/** The examples in `settings.dir`, or without it the generated catalogue. All are of one task. */
export async function loadDataset(settings: DataSettings): Promise<Dataset> {
  const { dir } = settings;
  const all = dir === undefined ? generateSplits() : await readSplits(dir, settings);
  const splits = mapSplits((split) => all[split].slice(0, settings[`max_${split}`]));
  return { ...splits, generated: dir === undefined, fingerprint: fingerprintOf(splits) };
}

async function readSplits(dir: string, settings: DataSettings): Promise<Splits<Example[]>> {
  const names = await readdir(dir).catch(() => {
    throw new InputError(`data.dir: ${dir} is not a folder that can be read. \`fgrpo prepare\` makes one.`);
  });
  await checkManifest(dir);
  const paths = mapSplits((split) => join(dir, fileOf(split, names, dir)));
  const splits = mapSplits((): Example[] => []);
  for (const split of SPLITS) {
    const options = {
      encoding: settings.encoding,
      encodingFlag: "data.encoding",
      limit: settings[`max_${split}`],
    };
    splits[split] = await readExamples(paths[split], options);
    const { task } = splits.train[0];
    const stray = splits[split].find((example) => example.task !== task);
    if (stray) {
      const [has, others] = task === "evidence" ? ["history", "query"] : ["query", "history"];
      throw new InputError(
        `${paths[split]}: example ${quote(stray.id)} has a "${has}", but the first training example has a ` +
          `"${others}". Keep each task in a folder of its own.`,
      );
    }
  }
  return splits;
}

function fileOf(split: Split, names: readonly string[], dir: string): string {
  if (names.includes(`${split}.jsonl`)) return `${split}.jsonl`;
  const stem = split === "validation" ? "(validation|valid|val|dev)" : split;
  const found = names.filter((name) => new RegExp(`^${stem}\\.(jsonl|ndjson|json)(\\.gz)?$`, "i").test(name));
  if (found.length === 1) return found[0];
  throw new InputError(
    found.length > 1
      ? `${dir}: ${found.sort().join(" and ")} could each be the ${split} split. Keep one.`
      : `${dir}: ${split}.jsonl is missing. The folder needs train.jsonl, validation.jsonl and test.jsonl; ` +
        "`fgrpo prepare` writes all three.",
  );
}

function fingerprintOf(splits: Splits<Example[]>): string {
  const hash = createHash("sha256");
  for (const split of SPLITS) {
    hash.update(split);
    for (const example of splits[split]) hash.update(JSON.stringify(exampleToJson(example)));
  }
  return hash.digest("hex");
}
