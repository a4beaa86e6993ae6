import assert from "node:assert/strict";
import { cpSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { scratch } from "../support/scratch.ts";

export const FIXTURES = fileURLToPath(new URL("../fixtures/released", import.meta.url));
export const MODELS = fileURLToPath(new URL("../fixtures/models", import.meta.url));

export const RELEASES = readdirSync(FIXTURES, { withFileTypes: true })
  .filter((entry) => entry.isDirectory()).map(({ name }) => name);
assert.ok(RELEASES.length > 0);

/** The folders of a release that hold a model and its answers, each with the names of its entries. */
export function subjectsOf(release: string) {
  return readdirSync(join(FIXTURES, release), { withFileTypes: true }).filter((entry) => entry.isDirectory())
    .map(({ name }) => ({ subject: name, entries: readdirSync(join(FIXTURES, release, name)) }))
    .filter(({ entries }) => entries.includes("answers.json"));
}

export function filesUnder(folder: string) {
  return readdirSync(folder, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile()).map(({ parentPath, name }) => join(parentPath, name)).sort();
}

/** Replaces each key by its value, in every text file under `folder`. */
export function replaceUnder(folder: string, replacements: Record<string, string>) {
  for (const file of filesUnder(folder).filter((file) => /\.(jsonl?|toml|md|csv)$/.test(file))) {
    const text = readFileSync(file, "utf8");
    writeFileSync(
      file,
      Object.entries(replacements).reduce((all, [a, b]) => all.replaceAll(a, () => b), text),
    );
  }
}

/** A scratch copy of a release's fixtures, with its placeholders filled in. */
export function copyOf(release: string) {
  const copy = scratch();
  cpSync(join(FIXTURES, release), copy.dir, { recursive: true });
  replaceUnder(copy.dir, { "{{ROOT}}": copy.dir, "{{MODELS}}": MODELS });
  return Object.assign(copy, {
    text: (name: string) => readFileSync(copy.path(name), "utf8"),
    json: (name: string) => JSON.parse(readFileSync(copy.path(name), "utf8")),
  });
}

export const parseLines = (text: string) => text.trim().split("\n").map((line) => JSON.parse(line));

/** Asserts that `actual` has all that `released` has. An object may have gained keys. */
export function assertKeeps(actual, released, place: string, tolerance = 0) {
  if (typeof released === "number" && typeof actual === "number") {
    assert.ok(Math.abs(actual - released) <= tolerance, `${place} was ${released}, and is now ${actual}`);
  } else if (released && actual && typeof released === "object" && typeof actual === "object") {
    if ("length" in released) assertKeeps(actual.length, released.length, `The length of ${place}`);
    for (const key of Object.keys(released)) {
      assertKeeps(actual[key], released[key], `${place}.${key}`, tolerance);
    }
  } else {
    assert.equal(
      actual,
      released,
      `${place} was ${JSON.stringify(released)}, and is now ${JSON.stringify(actual)}`,
    );
  }
}
