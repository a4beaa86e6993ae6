import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { dirname, join, relative, sep } from "node:path";
import { fileURLToPath } from "node:url";

const ROOT = fileURLToPath(new URL("..", import.meta.url));

/** As in docs/architecture.md, top row first. */
const LAYERS = [
  ["cli", "mod.ts"],
  ["library"],
  ["doctor", "experiments", "serving"],
  ["coordinator"],
  ["actors", "monitoring"],
  ["policy", "rewards"],
  ["storage"],
  ["data"],
  ["runtime", "compute", "ranking"],
  ["proto", "configs"],
  ["base"],
];

const rowOf = (folder) => LAYERS.findIndex((row) => row.includes(folder));

function sourcesOf(folder) {
  if (folder.endsWith(".ts")) return [folder];
  const files = readdirSync(join(ROOT, folder), { recursive: true });
  return files.filter((file) => /\.[jt]s$/.test(file)).map((file) => join(folder, file));
}

/** Static and dynamic imports, of types too. */
const IMPORT = /(?:from |import ?\(?)\s*"(\.[^"]*\.[jt]s)"/g;
/** A module that is started by its URL, in a thread or a process of its own. */
const START = /new URL\(\s*"(\.[^"]*\.[jt]s)"/g;

function importsOf(file, patterns = [IMPORT, START]) {
  const source = readFileSync(join(ROOT, file), "utf8");
  return patterns.flatMap((pattern) => [...source.matchAll(pattern)])
    .map(([, specifier]) => relative(ROOT, join(ROOT, dirname(file), specifier)));
}

Deno.test("a folder imports only from the rows below its own", () => {
  const imports = LAYERS.flat().flatMap((folder) =>
    sourcesOf(folder).flatMap((file) => importsOf(file).map((target) => ({ folder, file, target })))
  );
  assert.ok(imports.length > 200);
  const against = imports.filter(({ folder, target }) => {
    const [other] = target.split(sep);
    return other !== folder && rowOf(other) <= rowOf(folder);
  });
  assert.deepEqual(against.map(({ file, target }) => `${file} imports ${target}`), []);
});

Deno.test("no file imports itself, however many others lie between", () => {
  const cleared = new Set();
  const visit = (file, chain) => {
    assert.ok(!chain.includes(file), [...chain.slice(chain.indexOf(file)), file].join(" imports "));
    if (cleared.has(file)) return;
    for (const target of importsOf(file, [IMPORT])) visit(target, [...chain, file]);
    cleared.add(file);
  };
  for (const file of LAYERS.flat().flatMap(sourcesOf)) visit(file, []);
  assert.ok(cleared.size > 400);
});

Deno.test("the npm package ships every layer", () => {
  const { files } = JSON.parse(readFileSync(join(ROOT, "package.json"), "utf8"));
  assert.deepEqual(LAYERS.flat().filter((folder) => !files.includes(folder)), []);
});
