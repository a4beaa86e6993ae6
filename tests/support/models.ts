import { cpSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import type { Config } from "../../configs/config.ts";
import { overlay, type Table } from "../../configs/table.ts";
import { parseExample } from "../../data/examples.ts";
import { parseConfig } from "../../policy/config.ts";
import { describePolicy } from "../../policy/kinds.ts";
import type { Spec } from "../../policy/spec.ts";
import { upgradeConfig } from "../../storage/migrate.ts";

export const FAMILIES = ["llama", "qwen2", "qwen3", "qwen3_5", "mistral", "gemma3"] as const;

export const FIXTURES = fileURLToPath(new URL("../fixtures", import.meta.url));

/** The folder of a tiny random model, made by tests/reference/make_fixtures.ts. */
export function tinyModel(family: typeof FAMILIES[number]): string {
  return join(FIXTURES, "models", family);
}

/** With the short prompts that the parity fixtures were made with, unless `settings` has a `prompt.version`. */
export function configFor(folder: string, settings: Table = {}): Config {
  return parseConfig(overlay({ model: { path: folder } }, upgradeConfig(settings, 1)));
}

export function specFor(folder: string, settings: Table = {}): Promise<Spec> {
  return describePolicy(configFor(folder, settings), { train: [], validation: [], test: [] });
}

/** A temporary folder, empty or a copy of `source`. */
export function scratchFolder(source?: string) {
  const path = Deno.makeTempDirSync({ prefix: "fgrpo-model-" });
  if (source) cpSync(source, path, { recursive: true });
  return { path, [Symbol.dispose]: () => Deno.removeSync(path, { recursive: true }) };
}

/** Rewrites a JSON file with `changes` laid over its top level. */
export function editJson(path: string, changes: object): void {
  Deno.writeTextFileSync(path, JSON.stringify({ ...JSON.parse(Deno.readTextFileSync(path)), ...changes }));
}

export const LISTENER = parseExample({
  id: "listener",
  history: ["Sigur Rós", "宇多田ヒカル", "Motörhead", "Кино", "AC/DC"],
  candidates: [
    "Björk",
    "Crosby, Stills & Nash",
    "坂本龍一",
    "방탄소년단",
    "!!!",
    "Beyoncé 🐝",
    "Blur",
    "I'LL 1999",
  ],
  relevant: ["坂本龍一"],
}, "listener");

export const QUESTION = parseExample({
  id: "question",
  query: "Which river flows through the town where Dvořák's 第九 was first printed?",
  candidates: Array.from({ length: 12 }, (_, index) => ({
    id: `P${index + 1}`,
    title: ["Vltava", "Île-de-France", "東京都"][index % 3],
    text: `Passage ${index + 1} tells of a town, its river and the ${1890 + index} flood.\nIt has two lines.`,
  })),
  relevant: ["P1", "P10"],
}, "question");
