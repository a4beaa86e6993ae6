import * as fc from "fast-check";
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { readdirSync } from "node:fs";
import { join, relative, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { InputError } from "../../base/errors.ts";
import { KEYS } from "../../configs/keys.ts";
import { configToToml, readConfig } from "../../configs/load.ts";
import { loadConfig } from "../../coordinator/config.ts";
import { refused, scratch } from "../support/scratch.ts";

async function load(toml: string | Uint8Array, ...overrides: string[]) {
  using folder = scratch();
  return await loadConfig(folder.write(toml, "run.toml"), overrides);
}

Deno.test("a pretrained model gets the paper's defaults, under the user's keys", async () => {
  const { train, rollout, pretrain } = await load('[model]\npath = "Qwen/Qwen3-4B"\n[train]\nsteps = 7');
  assert.deepEqual([train.steps, train.learning_rate, train.prompts_per_step], [7, 5e-6, 2]);
  assert.deepEqual([rollout.group_size, rollout.grammar, pretrain.steps], [8, false, 0]);
});

Deno.test("--set reads values as a shell leaves them", async () => {
  const config = await load(
    "seed = 9\n[train]\nsteps = 7",
    ...["train.steps=3", "train.steps = epoch", "train.algorithm=grpo", "train.lambda=.5", "train.beta=1e-2"],
    ...["rollout.devices=0,cpu", "lora.targets=[q_proj, v_proj]", "model.revision=1234", "seed="],
    'compute.backend="webgpu"',
  );
  const { train, rollout, lora, model, seed, compute } = config;
  assert.deepEqual([train.steps, train.algorithm, train.lambda, train.beta], ["epoch", "grpo", 0.5, 0.01]);
  assert.deepEqual([rollout.devices, lora.targets], [[0, "cpu"], ["q_proj", "v_proj"]]);
  assert.deepEqual([model.revision, seed, compute.backend], ["1234", 1, "webgpu"]);
});

Deno.test("an unknown key suggests the nearest known one", async () => {
  await refused(
    load("[train]\nstpes = 1"),
    /run\.toml: unknown key "train\.stpes"\. Did you mean "train\.steps"\?/,
  );
  await refused(load("[rolout]\nactors = 1"), /unknown key "rolout"\. Did you mean "rollout"\?/);
  await refused(load("[train]\ngroup_size = 4"), /Did you mean "rollout\.group_size"\?/);
  await refused(
    load("", "rollout.actor=1"),
    /^--set: unknown key "rollout\.actor"\. Did you mean "rollout\.actors"\?/,
  );
  await refused(load("[__proto__]\nx = 1"), /unknown key "__proto__"/);
  await refused(load("", "train.steps"), /expected KEY=VALUE/);
});

Deno.test("every bad value is reported at once, with where it came from and what would do", async () => {
  const loading = load('data = "x"\n[rollout]\ngroup_size = 1\ndevices = [-1]', "train.algorithm=gpro");
  await refused(loading, /run\.toml: rollout\.group_size must be a whole number from 2 to 256, not 1\./);
  await refused(loading, /run\.toml: rollout\.devices must be a list, each .*, not \[-1\]\./);
  await refused(loading, /run\.toml: data must be a table/);
  await refused(
    loading,
    /--set: train\.algorithm must be one of "f-grpo", "grpo", not "gpro"\. Did you mean "grpo"\?/,
  );
  await refused(load("[train]\nlambda = nan"), /train\.lambda must be a number .*, not NaN/);
});

Deno.test("keys that cannot hold together are refused", async () => {
  await refused(
    load("", "rollout.grammar=false"),
    /rollout\.grammar = false is for a language model, but .* the pointer policy/,
  );
  await refused(load("", "lora.rank=4"), /lora\.rank is for a language model/);
  await refused(load("", "warm_start.target=scorer"), /= "scorer" is for the item model/);
  await refused(
    load("", "model.policy=item", "warm_start.target=scorer", "pretrain.steps=0"),
    /Set pretrain\.steps above 0/,
  );
  await refused(load("", "model.policy=poiner"), /model\.policy must be one of .* Did you mean "pointer"/);
  await refused(load("", "prompt.format=rank-only", "train.lambda=0"), /leaves nothing to learn/);
  await refused(load("", "model.width=10"), /model\.width must be a multiple/);
});

Deno.test("bad TOML names its line and the usual mend", async () => {
  await refused(load("seed = 1\n[train]\nalgorithm = grpo"), /run\.toml line 3: .*Text needs quotes/);
  await refused(load("[data]\ndir = “x”"), /line 2: .*straight quotes/);
  await refused(load('[data]\ndir = "C:\\Users\\me"'), /line 2: .*single quotes/);
  await refused(load("[train]\nlambda = 0,5"), /line 2: .*decimal point/);
  await refused(load(`seed = ${"[".repeat(100_000)}`), /line 1/);
  await refused(load(`${"a.".repeat(100_000)}a = 1`), /nest more than 8 deep/);
  await refused(loadConfig("absent.toml"), /absent\.toml/);
});

Deno.test("a config saved by a Windows editor reads like a clean one", async () => {
  const saved = "\ufeff# Réglages\r\nseed = 4\r\n[train]\r\nsteps = 7\r\n";
  const clean = await load("seed = 4\n[train]\nsteps = 7\n");
  assert.deepEqual(await load(saved), clean);
  assert.deepEqual(await load(Buffer.from(saved, "utf16le")), clean);
});

Deno.test("paths start from the file's folder, or from the working directory in --set", async () => {
  using folder = scratch();
  folder.write("{}", "configs/models/tiny/config.json");
  const path = folder.write('[data]\ndir = "../sets"\n[model]\npath = "models/tiny"', "configs/run.toml");
  const config = await loadConfig(relative(".", path), ["reward.module=mine.ts"]);
  assert.equal(config.data.dir, join(folder.dir, "sets"));
  assert.equal(config.model.path, join(folder.dir, "configs/models/tiny"));
  assert.equal(config.reward.module, resolve("mine.ts"));
  assert.equal((await loadConfig(path, ["model.path=Qwen/Qwen3-4B"])).model.path, "Qwen/Qwen3-4B");
  assert.deepEqual(await loadConfig(folder.write(configToToml(config), "runs/a/config.toml")), config);
});

Deno.test("any --set is refused as bad input, or gives a config that survives saving", async () => {
  const value = fc.oneof(
    fc.string({ unit: "grapheme" }),
    fc.double().map(String),
    fc.nat(20).map(String),
    fc.constantFrom("true", "[]", "{a=1}", "1979-05-27", "1\nseed=2", "'\\'", "1e400"),
  );
  await fc.assert(
    fc.asyncProperty(fc.constantFrom(...KEYS.keys()), value, async (key, text) => {
      const config = await loadConfig(undefined, [`${key}=${text}`]).catch((error) => {
        assert.ok(error instanceof InputError, error);
      });
      if (config) assert.equal(configToToml(await load(configToToml(config))), configToToml(config));
    }),
    { seed: 1, numRuns: 400 },
  );
});

Deno.test("a shipped config goes by its name, and its paths start from the working directory", async () => {
  const config = await loadConfig("lastfm-paper");
  assert.equal(config.data.dir, resolve("datasets/lastfm"));
  assert.deepEqual(await loadConfig("lastfm-paper.toml"), config);
  assert.ok((await loadConfig("paper/qwen3-4b-lastfm")).model.path);
  await refused(loadConfig("paper/../smoke"), /no such file/);
});

Deno.test("every shipped config loads", async () => {
  const folder = fileURLToPath(new URL("../../configs", import.meta.url));
  const names = readdirSync(folder, { recursive: true, encoding: "utf8" }).filter((name) =>
    name.endsWith(".toml")
  );
  assert.ok(names.length > 0);
  for (const name of names) await loadConfig(join(folder, name));
});

Deno.test("every shipped config finds its data within the working directory", async () => {
  const names = readdirSync(new URL("../../configs", import.meta.url), { recursive: true });
  const dirs = [];
  for (const name of names.filter((name) => name.endsWith(".toml"))) {
    dirs.push((await readConfig(name)).table.data?.dir);
  }
  assert.ok(dirs.filter(Boolean).length >= 10);
  for (const dir of dirs.filter(Boolean)) assert.ok(dir.startsWith(`${Deno.cwd()}/datasets/`), dir);
});

Deno.test("the warm start's target does not choose the policy", async () => {
  const [plain, paper] = [await load(""), await load("", "warm_start.target=paper")];
  assert.deepEqual(paper, { ...plain, warm_start: { ...plain.warm_start, target: "paper" } });
  assert.equal(paper.model.policy, "pointer");
});

Deno.test("every key says the first stage that it affects", () => {
  assert.deepEqual(
    new Set([...KEYS.values()].map(({ affects }) => affects)),
    new Set(["pretrain", "warm-start", "rl", "none"]),
  );
});
