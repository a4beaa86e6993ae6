/** Hashes of what a folder holds, whichever way its files were saved. */
import { createHash } from "node:crypto";
import type { Example } from "../ranking/example.ts";
import type { WholeLog } from "./catalogue.ts";
import { exampleToJson } from "./examples.ts";
import { withoutExtras } from "./extra_fields.ts";
import { SPLITS, type Splits } from "./splits.ts";

/** Stored runs and comparisons resume by this, so what it covers and how it is spelled must not change. */
export function fingerprintOf(splits: Splits<Example[]>): string {
  const hash = createHash("sha256");
  for (const split of SPLITS) {
    hash.update(split);
    for (const example of splits[split]) hash.update(JSON.stringify(exampleToJson(withoutExtras(example))));
  }
  return hash.digest("hex");
}

/** A hash of all that {@link fingerprintOf} leaves out, or "" if that is nothing. */
export function extrasFingerprintOf(splits: Splits<Example[]>, { sequences, items }: WholeLog): string {
  const hash = createHash("sha256");
  let isEmpty = true;
  const add = (...values: readonly unknown[]): void => {
    hash.update(JSON.stringify(values));
    isEmpty = false;
  };
  for (const split of SPLITS) {
    for (const { id, fields, exclude, candidates } of splits[split]) {
      const pool = candidates.map(({ fields }) => fields);
      if (fields || exclude || pool.some(Boolean)) add(split, id, fields, exclude, pool);
    }
  }
  for (const { user, items } of sequences ?? []) add("sequence", user, items);
  for (const { id, title, text, fields } of items ?? []) add("item", id, title, text, fields);
  return isEmpty ? "" : hash.digest("hex");
}
