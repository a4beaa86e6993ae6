import assert from "node:assert/strict";
import { loadConfig } from "../../coordinator/config.ts";
import { parseExample } from "../../data/examples.ts";
import { parseConfig } from "../../policy/config.ts";
import { writeCompletion } from "../../ranking/names.ts";
import { openingMessages, writePrompt } from "../../ranking/prompts.ts";
import { narrowPool } from "../../ranking/targets.ts";
import { upgradeConfig } from "../../storage/migrate.ts";
import { assertKeeps, copyOf, parseLines, RELEASES } from "./fixtures.ts";

for (const release of RELEASES) {
  Deno.test(`${release}: the defaults and every shipped config load, and to the same values on their own model`, async () => {
    using copy = copyOf(release);
    const loaded = parseLines(copy.text("configs/loaded.jsonl"));
    assert.ok(loaded.length > 1);
    for (const { file, config } of loaded) {
      const path = file && copy.path(file);
      // The item model was the default of a release without `model.policy`. One key gives its values.
      const kind = (config.model.policy ?? config.model.path) === undefined ? ["model.policy=item"] : [];
      // A language model that is not pretrained now has the same defaults for that stage as one that is.
      if (config.model.path && config.pretrain.steps === 0) config.pretrain = { steps: 0 };
      // "auto" now goes on for longer than a first run should take.
      if (config.data.generated === "baskets" && config.train.steps === "auto") config.train.steps = 150;
      const expected = upgradeConfig(config);
      // A new run's worked examples have other names.
      const { examples: _, ...wording } = expected.prompt?.wording ?? {};
      if (expected.prompt?.wording) expected.prompt = { ...expected.prompt, wording };
      assertKeeps(await loadConfig(path, kind), expected, file ?? "defaults");
    }
  });

  Deno.test(`${release}: every shipped config still goes by its name`, async () => {
    using copy = copyOf(release);
    for (const { file } of parseLines(copy.text("configs/loaded.jsonl")).filter(({ file }) => file)) {
      await assert.doesNotReject(loadConfig(file.replace(/^configs\/|\.toml$/g, "")));
    }
  });
}

Deno.test("a stored prompt.version gives the prompts and answers that d25a2f8 wrote for it", () => {
  using copy = copyOf("d25a2f8");
  const cases = copy.json("prompts.json");
  assert.ok(cases.length >= 24);
  for (const { task, prompt, reward, example: record, answer, messages, completion } of cases) {
    const config = parseConfig(upgradeConfig({ model: { path: "model" }, prompt, reward }, 1));
    const whole = parseExample(record, "example");
    const example = prompt.format === "rank-slate" ? narrowPool(whole, answer.slate) : whole;
    assert.deepEqual([...openingMessages(task, config), {
      role: "user",
      content: writePrompt(example, config),
    }], messages);
    assert.equal(writeCompletion(example, answer, prompt.format, config.prompt), completion);
  }
});
