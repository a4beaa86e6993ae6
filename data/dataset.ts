import { createHash } from "node:crypto";
import { readdir } from "node:fs/promises";
import { join } from "node:path";
import { InputError } from "../base/errors.ts";
import { quote } from "../base/text.ts";
import type { DataSettings } from "../configs/schema/data.ts";
import { type Candidate, type Example, missedByPool } from "../ranking/example.ts";
import { filterPool } from "../ranking/where.ts";
import { bareCandidate } from "./candidates.ts";
import { describeMiss, type ExampleOptions, exampleToJson, isMissed, streamExamples } from "./examples.ts";
import { fieldJoiner } from "./extra_fields.ts";
import { generateSplits } from "./generated.ts";
import { generateBaskets } from "./generated_baskets.ts";
import { refuseSeenTargets } from "./leakage.ts";
import { readManifest } from "./manifest.ts";
import { mapSplits, type Split, SPLITS, type Splits } from "./splits.ts";
import { formatCount } from "./summary.ts";
import { readItems, readSequences, type WholeLog } from "./whole_log.ts";

export interface Dataset extends Splits<Example[]>, WholeLog {
  /** Whether this is the generated catalogue, whose figures say nothing about real data. */
  readonly generated: boolean;
  /** A hash of the examples, the sequences and the items, whichever way their files were saved. */
  readonly fingerprint: string;
  /** The examples before the items' fields were joined to them. */
  readonly asWritten: Splits<Example[]>;
  /** Sentences for the user, on the relevant items that pools lack. */
  readonly notes: readonly string[];
}

const FIRST_EXAMPLES = 500;

const GENERATORS = { listeners: generateSplits, baskets: generateBaskets };

type DatasetOptions = Pick<ExampleOptions, "pooled" | "labelled">;

/**
 * The examples in `settings.dir`, or without it the generated catalogue. All are of one task, and each
 * training example that has a pool and labels has a relevant candidate. Candidates have their items' extra fields.
 */
export async function loadDataset(
  settings: Partial<DataSettings>,
  options: DatasetOptions = {},
): Promise<Dataset> {
  const { dir } = settings;
  if (dir !== undefined) await readManifest(dir);
  const all: Splits<Example[]> & WholeLog = dir === undefined
    ? GENERATORS[settings.generated ?? "listeners"]()
    : await readFolder(dir, settings, options);
  if (dir !== undefined) refuseSeenTargets(all, dir);
  const withFields = fieldJoiner(all.items ?? []);
  const read = mapSplits((split) =>
    all[split].slice(0, settings[`max_${split}`]).map((one) => one.where ? filtered(withFields(one)) : one)
  );
  const splits = { ...read, train: read.train.filter((example) => !isMissed(example)) };
  if (splits.train.length === 0) {
    const [first] = read.train;
    throw new InputError(
      `${describeMiss(first, `${dir}: training example ${quote(first.id)}`)} ` +
        "No example within data.max_train has a relevant candidate.",
    );
  }
  const notes = [
    ...describeSkips(read.train),
    ...describeMisses(read.validation, "validation examples"),
    ...describeMisses(read.test, "test examples"),
  ];
  return {
    ...all,
    ...mapSplits((split) => splits[split].map(withFields)),
    generated: dir === undefined,
    fingerprint: fingerprintOf({ ...all, ...splits }),
    asWritten: splits,
    notes,
  };
}

/** An emptied pool would be taken for one that is still to be retrieved. */
function filtered(example: Example): Example {
  const narrowed = filterPool(example);
  if (narrowed.candidates.length > 0 || example.candidates.length === 0) return narrowed;
  throw new InputError(`Example ${quote(example.id)}: no candidate matches its "where". Remove the example.`);
}

export function fingerprintOf(data: Splits<Example[]> & WholeLog): string {
  const hash = createHash("sha256");
  for (const split of SPLITS) {
    hash.update(split);
    for (const example of data[split]) hash.update(JSON.stringify(exampleToJson(example)));
  }
  for (const record of [...data.sequences ?? [], ...data.items ?? []]) hash.update(JSON.stringify(record));
  return hash.digest("hex");
}

/** A sentence on the `examples` whose pools lack relevant items, if any do. `what` names them in the plural. */
export function describeMisses(examples: readonly Example[], what: string): string[] {
  const lacking = examples.filter((example) =>
    example.candidates.length > 0 && missedByPool(example).length > 0
  );
  if (lacking.length === 0) return [];
  const [first] = lacking;
  const share = `${formatCount(lacking.length)} of ${formatCount(examples.length)}`;
  return [
    `In ${share} ${what}, the pool lacks a relevant item, ` +
    `which counts as a miss (first ${quote(missedByPool(first)[0])} in ${quote(first.id)}).`,
  ];
}

function describeSkips(train: readonly Example[]): string[] {
  const skipped = train.filter(isMissed);
  if (skipped.length === 0) return [];
  const share = `${formatCount(skipped.length)} of ${formatCount(train.length)}`;
  const first = quote(skipped[0].id);
  return [`Training skips ${share} examples, whose pools hold no relevant item (first ${first}).`];
}

/** Enough of a folder's training examples to tell what kind they are. It stops at a fault, and loading then names that. */
export async function firstExamples(
  { dir, encoding }: { dir: string; encoding?: string },
): Promise<Example[]> {
  const examples: Example[] = [];
  try {
    const path = join(dir, fileOf("train", await readdir(dir), dir));
    const options = { encoding, limit: FIRST_EXAMPLES, labelled: "optional", pooled: false } as const;
    for await (const example of streamExamples(path, options)) examples.push(example);
    return examples;
  } catch {
    return examples;
  }
}

async function readFolder(
  dir: string,
  settings: Partial<DataSettings>,
  options: DatasetOptions,
): Promise<Splits<Example[]> & WholeLog> {
  const names = await readdir(dir).catch(() => {
    throw new InputError(`data.dir: ${dir} is not a folder that can be read. \`fgrpo prepare\` makes one.`);
  });
  const paths = mapSplits((split) => join(dir, fileOf(split, names, dir)));
  const splits = mapSplits((): Example[] => []);
  const text = { encoding: settings.encoding, encodingFlag: "data.encoding" };
  const shareItems = itemSharer();
  for (const split of SPLITS) {
    const examples = streamExamples(paths[split], { ...text, ...options, limit: settings[`max_${split}`] });
    splits[split] = await Array.fromAsync(examples, shareItems);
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
  const [sequences, items] = ["sequences", "items"].map((stem) =>
    [`${stem}.jsonl`, `${stem}.jsonl.gz`].find((name) => names.includes(name))
  );
  return {
    ...splits,
    ...(sequences && { sequences: await readSequences(join(dir, sequences), text) }),
    ...(items && { items: await readItems(join(dir, items), text) }),
  };
}

/** Holds each item that is only a name once, however many examples name it. A large log's would take gigabytes. */
function itemSharer(): (example: Example) => Example {
  const items = new Map<string, Candidate>();
  const named = (id: string): Candidate => items.getOrInsertComputed(id, bareCandidate);
  return (example) => ({
    ...example,
    history: example.history.map((id) => named(id).id),
    candidates: example.candidates.map((one) => one.title || one.text || one.fields ? one : named(one.id)),
  });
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
