import assert from "node:assert/strict";
import { join } from "node:path";
import { scratch } from "../support/scratch.ts";

Deno.test("the example counts right, though it loses an actor", async () => {
  using elsewhere = scratch();
  const [config, example] = ["../../deno.json", "../../examples/primes.ts"].map((path) =>
    join(import.meta.dirname!, path)
  );
  const args = ["run", "-A", "--config", config, example];
  const { stdout, stderr } = await new Deno.Command(Deno.execPath(), { args, cwd: elsewhere.dir }).output();
  assert.equal(new TextDecoder().decode(stdout), "There are 664579 primes below ten million.\n");
  assert.match(new TextDecoder().decode(stderr), /sieve-0 was killed by SIGKILL/);
});
