import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { copyOf, RELEASES } from "./fixtures.ts";

const CONFIG = fileURLToPath(new URL("../../deno.json", import.meta.url));

async function deno(cwd, command, ...args) {
  const { success, stdout, stderr } = await new Deno.Command(Deno.execPath(), {
    args: [command, "--config", CONFIG, ...args],
    cwd,
    signal: AbortSignal.timeout(300_000),
  }).output();
  assert.ok(success, new TextDecoder().decode(stderr));
  return new TextDecoder().decode(stdout);
}

const ARGUMENTS = { "185e9c3": ["items/data"] };

for (const release of RELEASES) {
  const program = fileURLToPath(new URL(`../fixtures/released/${release}/program.ts`, import.meta.url));

  Deno.test(`${release}: a program that uses what the release exported type-checks and runs`, async () => {
    using copy = copyOf(release);
    await deno(copy.dir, "check", program);
    assert.equal(await deno(copy.dir, "run", "-A", program, ...ARGUMENTS[release] ?? []), "done\n");
  });
}
