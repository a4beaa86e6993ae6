/** The JSON Lines files of a prepared folder. */
import { join } from "node:path";
import { writeAtomically } from "../base/files.ts";
import { chunks } from "../base/lists.ts";
import { jsonLine } from "../base/text.ts";
import { candidateToJson, MAX_HISTORY_LENGTH } from "./candidates.ts";
import { exampleToJson } from "./examples.ts";
import type { Imported } from "./importers/logs.ts";
import { mapSplits, SPLITS, type Splits } from "./splits.ts";
import { formatCount, type Summary } from "./summary.ts";

/** Gives the number of examples in each, and notes the pools that are under `poolSize`. */
export async function writeSplits(
  dir: string,
  splits: Imported,
  poolSize: number,
  summary: Summary,
): Promise<Splits<number>> {
  const counts = mapSplits(() => 0);
  let short = 0;
  for (const split of SPLITS) {
    counts[split] = await writeLines(join(dir, `${split}.jsonl`), splits[split], (example) => {
      if (example.candidates.length < poolSize) short++;
      return [exampleToJson(example)];
    });
  }
  if (short > 0) {
    summary.note(
      `pools of fewer than ${poolSize}, for lack of other items: ${formatCount(short)} (see --pool-size)`,
    );
  }
  return counts;
}

/** Only a log has sequences and a catalogue to write. */
export async function writeWholeLog(
  dir: string,
  { sequences, items }: Imported,
  summary: Summary,
): Promise<void> {
  if (sequences === undefined || items === undefined) return;
  let rows = 0;
  const users = await writeLines(join(dir, "sequences.jsonl"), sequences, ({ user, items, times }) => {
    rows += items.length;
    const timesByLine = times && chunks(times, MAX_HISTORY_LENGTH);
    return chunks(items, MAX_HISTORY_LENGTH).map((items, line) => ({
      user,
      items,
      times: timesByLine?.[line],
    }));
  });
  const count = await writeLines(join(dir, "items.jsonl"), items, (item) => [candidateToJson(item)]);
  summary.note(
    `sequences.jsonl has the whole training period, ${formatCount(rows)} interactions of ` +
      `${formatCount(users)} users, and items.jsonl has ${formatCount(count)} items`,
  );
}

/** Gives the number of `values`. */
async function writeLines<T>(
  path: string,
  values: Iterable<T>,
  toRecords: (value: T) => object[],
): Promise<number> {
  let count = 0;
  function* pieces(): Generator<string> {
    let text = "";
    for (const value of values) {
      count++;
      for (const record of toRecords(value)) {
        text += jsonLine(record) + "\n";
        if (text.length < 2 ** 16) continue;
        yield text;
        text = "";
      }
    }
    yield text;
  }
  await writeAtomically(path, pieces());
  return count;
}
