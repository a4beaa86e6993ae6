import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { blocksOf, EXAMPLE_PAGES, examplesOf } from "../support/manual.ts";
import { scratch } from "../support/scratch.ts";

const ROOT = fileURLToPath(new URL("../..", import.meta.url));

async function deno(cwd: string, ...args: string[]): Promise<string> {
  const { success, stdout, stderr } = await new Deno.Command(Deno.execPath(), {
    args,
    cwd,
    env: { NO_COLOR: "1" },
    signal: AbortSignal.timeout(300_000),
  }).output();
  assert.ok(success, `deno ${args.join(" ")}\n${new TextDecoder().decode(stderr)}`);
  return new TextDecoder().decode(stdout);
}

/** In the manual's outputs, `…` stands for any text within a line. */
const patternOf = (output: string) => new RegExp(`^${output.split("…").map(RegExp.escape).join(".+")}$`);

Deno.test("the manual's examples type-check, and print what it says", async () => {
  using folder = scratch();
  const [config] = blocksOf("library.md", "json");
  folder.write(config.replace('"../fgrpo"', JSON.stringify(ROOT)), "deno.json");
  const pages = EXAMPLE_PAGES.map(examplesOf);
  await deno(folder.dir, "check", ...pages.flat().map(({ code, file }) => folder.write(code, file)));

  // A page's programs run in order, since one may load the model that an earlier one trained.
  const results = await Promise.allSettled(pages.map(async (examples) => {
    for (const { file, output } of examples.filter(({ isProgram }) => isProgram)) {
      assert.match(await deno(folder.dir, "run", "-A", file), patternOf(output));
    }
  }));
  for (const result of results) if (result.status === "rejected") throw result.reason;
});
