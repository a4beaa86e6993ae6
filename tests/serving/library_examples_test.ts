import assert from "node:assert/strict";
import { EXAMPLE_PAGES, examplesOf } from "../support/manual.ts";

const EXAMPLES = EXAMPLE_PAGES.flatMap(examplesOf);

const namesIn = (source: string, lists: RegExp) =>
  [...source.matchAll(lists)].flatMap(([, list]) => list.match(/\b(?!type\b)\w+/g));

Deno.test("every export of mod.ts is imported and used by an example in the manual", () => {
  const mod = Deno.readTextFileSync(new URL("../../mod.ts", import.meta.url));
  const exported = namesIn(mod, /export (?:type )?\{([^}]*)\}/g);
  const used = EXAMPLES.flatMap(({ code }) => {
    const body = code.replace(/^import [^;]*;|\/\/.*|\/\*.*?\*\//gm, "");
    return namesIn(code, /import (?:type )?\{([^}]*)\} from "@fgrpo\/fgrpo"/g)
      .filter((name) => new RegExp(`\\b${name}\\b`).test(body));
  });
  assert.ok(exported.length > 30);
  assert.deepEqual(exported.filter((name) => !used.includes(name)), []);
});

Deno.test("every program among the examples is followed by its output", () => {
  assert.deepEqual(
    EXAMPLES.filter(({ isProgram, output }) => isProgram && !output).map(({ file }) => file),
    [],
  );
});
