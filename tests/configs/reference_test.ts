import assert from "node:assert/strict";
import { KEYS } from "../../configs/keys.ts";
import { PAGE, withReference } from "../../scripts/config_reference.ts";

Deno.test("every key is described, and the key reference is current", () => {
  assert.deepEqual([...KEYS].filter(([, { description }]) => !description), []);
  const page = Deno.readTextFileSync(PAGE).replaceAll("\r\n", "\n");
  assert.ok(page === withReference(page), "Run: deno run -A scripts/config_reference.ts");
});
