import assert from "node:assert/strict";
import { loadConfig, readConfig } from "../../configs/load.ts";
import { configOfRun } from "../../coordinator/default_config.ts";
import { assertKeeps, copyOf, parseLines, RELEASES } from "./fixtures.ts";

for (const release of RELEASES) {
  Deno.test(`${release}: the defaults and every shipped config load, and to the same values on their own model`, async () => {
    using copy = copyOf(release);
    const loaded = parseLines(copy.text("configs/loaded.jsonl"));
    assert.ok(loaded.length > 1);
    for (const { file, config } of loaded) {
      const path = file && copy.path(file);
      await assert.doesNotReject(loadConfig(path));
      // The item model was the default of a release without `model.policy`. One key gives its values.
      const kind = (config.model.policy ?? config.model.path) === undefined ? ["model.policy=item"] : [];
      assertKeeps(await configOfRun(await readConfig(path, kind)), config, file ?? "defaults");
    }
  });

  Deno.test(`${release}: every shipped config still goes by its name`, async () => {
    using copy = copyOf(release);
    for (const { file } of parseLines(copy.text("configs/loaded.jsonl")).filter(({ file }) => file)) {
      await assert.doesNotReject(loadConfig(file.replace(/^configs\/|\.toml$/g, "")));
    }
  });
}
