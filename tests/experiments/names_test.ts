import assert from "node:assert/strict";
import { parseConfig } from "../../configs/load.ts";
import { nameUnder } from "../../experiments/runs.ts";
import { Workspace } from "../../experiments/workspace.ts";
import { scratch } from "../support/scratch.ts";

// A stored comparison finds its work by these names. If a new config key moves this one, leave the key out of the name
// while it has its default.
Deno.test("a comparison names its work as every release has", async () => {
  using folder = scratch();
  using workspace = await Workspace.open(folder.dir, { fingerprint: "data" }, false);
  assert.equal(
    await nameUnder({ workspace, dataset: {} }, "grpo", parseConfig({ model: { policy: "item" } })),
    "grpo-seed1-b7bbb2dab4",
  );
});
