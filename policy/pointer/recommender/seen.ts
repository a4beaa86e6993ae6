/** What an updated model has learned from, so that it is never measured on that. */
import { existsSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { InputError } from "../../../base/errors.ts";
import { writeAtomically } from "../../../base/files.ts";
import { sha256 } from "../../../base/hash.ts";
import { partitionPoint } from "../../../base/lists.ts";
import { quote } from "../../../base/text.ts";
import { type Example, userOf, type UserSequence } from "../../../ranking/example.ts";
import { RECOMMENDER } from "./files.ts";

/** Sorted doubles: for each row of the log, a hash of its user, its item and its place in the user's history. */
const FILE = join(RECOMMENDER, "seen.bin");

export function writeSeen(model: string, sequences: readonly UserSequence[]): Promise<void> {
  const keyOf = hasher();
  const keys = Float64Array.from(
    sequences.values().flatMap(({ user, items }) => items.map((item, at) => keyOf(user, item, at + 1))),
  );
  return writeAtomically(join(model, FILE), new Uint8Array(keys.sort().buffer));
}

/** @throws InputError if the model in the folder `model` was updated on a log that holds the answer of one of `examples`. */
export async function refuseSeen(model: string, examples: readonly Example[]): Promise<void> {
  if (!existsSync(join(model, FILE))) return;
  const keys = new Float64Array(new Uint8Array(await readFile(join(model, FILE))).buffer);
  const isKnown = (key: number): boolean => keys[partitionPoint(keys.length, (at) => keys[at] < key)] === key;
  const keyOf = hasher();
  const seen = examples.filter(({ id, relevant }) => {
    const user = userOf(id) ?? "";
    return relevant.keys().some((item) => isKnown(keyOf(user, item, Number(id.slice(user.length + 1)))));
  });
  if (seen.length === 0) return;
  throw new InputError(
    `${model} was updated on a log that holds the answers of these examples, such as ${quote(seen[0].id)}, ` +
      "so its figures would flatter it. Measure the model that it came from, or use orders from after the update.",
  );
}

/** Two hashes of 52 bits add up exactly in a double. */
function hasher(): (user: string, item: string, place: number) => number {
  const hashes = new Map<string, number>();
  const hash = (text: string): number =>
    hashes.getOrInsertComputed(text, () => parseInt(sha256(text).slice(0, 13), 16));
  return (user, item, place) => hash(`user ${user}`) + hash(item) + place;
}
