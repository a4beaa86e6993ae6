import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { openCpuBackend } from "../../../compute/cpu/backend.ts";
import { resolveModelFolder } from "../../../policy/language/base_model.ts";
import { exportModel } from "../../../policy/language/export.ts";
import { loadPolicy, readModelFolder } from "../../../policy/model_folder.ts";
import { openShards } from "../../../storage/safetensors/shards.ts";
import { fgrpo } from "../../support/cli.ts";
import { localHub } from "../../support/hub.ts";
import { LISTENER, scratchFolder, tinyModel } from "../../support/models.ts";
import { refused } from "../../support/scratch.ts";
import { saveTrained } from "../../support/trained.ts";

const LORA = { lora: { rank: 2, alpha: 5, targets: ["q_proj", "down_proj"] } };

Deno.test("an exported adapter and a merged model write what the trained model writes", async () => {
  using root = scratchFolder();
  const [trained, adapter, merged] = ["trained", "adapter", "merged"].map((name) => join(root.path, name));
  await using backend = await openCpuBackend({ threads: 1 });
  await saveTrained(backend, tinyModel("qwen3"), LORA, trained);
  assert.equal(await exportModel(trained, adapter), "adapter");
  assert.equal(await exportModel(trained, merged, { merge: true }), "model");

  const written = async (dir: string) => {
    using policy = await loadPolicy(dir, backend);
    const [{ completions: [{ tokens, logProbs }] }] = await policy.greedy([LISTENER]);
    return { tokens: tokens.slice(0, 16), first: logProbs[0] };
  };
  const expected = await written(trained);
  assert.ok(Math.abs((await written(tinyModel("qwen3"))).first - expected.first) > 0.01);
  for (const dir of [adapter, merged]) {
    const { tokens, first } = await written(dir);
    assert.deepEqual(tokens, expected.tokens);
    assert.ok(Math.abs(first - expected.first) < 1e-4);
  }
  await assert.rejects(exportModel(trained, join(root.path, "x"), { dtype: "BF16" }), /InputError.*--merge/);
});

Deno.test("export keeps Qwen3.5's names and vision part, stores the type asked for, and overwrites nothing", async () => {
  using root = scratchFolder();
  const out = join(root.path, "new", "model");
  const args = ["export", "--model", tinyModel("qwen3_5"), "--out", out, "--dtype", "bfloat16"];
  assert.equal((await fgrpo(args)).code, 0);
  const [before, after] = [await openShards(tinyModel("qwen3_5")), await openShards(out)];
  assert.deepEqual(after.shapes, before.shapes);
  for (const name of before.shapes.keys()) assert.deepEqual(await after.read(name), await before.read(name));
  assert.equal(JSON.parse(Deno.readTextFileSync(join(out, "config.json"))).text_config.dtype, "bfloat16");

  const again = await fgrpo(args);
  assert.equal(again.code, 2);
  assert.match(again.stderr, /already holds files/);
  assert.ok(existsSync(join(out, "model.safetensors")));
});

Deno.test("an adapter names a base from the hub by its id, finds it in another cache, and warns of the grammar", async () => {
  await using hub = localHub();
  const [trained, out] = ["trained", "out"].map(hub.folder.path);
  const download = () => resolveModelFolder({ path: "tiny/model", revision: "main", download: true });
  await refused(readModelFolder("tiny/model"), /tiny\/model does not exist/);
  const base = await download();
  assert.equal((await readModelFolder("tiny/model")).dir, base);

  await using backend = await openCpuBackend({ threads: 1 });
  await saveTrained(backend, base, { ...LORA, rollout: { grammar: true } }, trained);
  const warnings: string[] = [];
  await exportModel(trained, out, { warn: (text) => warnings.push(text) });
  const read = (name: string) => JSON.parse(Deno.readTextFileSync(join(out, name)));
  const { base_model_name_or_path, revision } = read("adapter_config.json");
  assert.deepEqual([base_model_name_or_path, revision], ["tiny/model", hub.commit]);
  assert.match(warnings.join(), /trained under the grammar/);
  assert.equal(read("prompts.json").needs_grammar, true);

  Deno.removeSync(hub.cache, { recursive: true });
  Deno.env.set("HF_HUB_CACHE", hub.folder.path("elsewhere"));
  await refused(readModelFolder(out), /hf download tiny\/model --revision 1{40}/);
  const moved = await download();
  assert.equal((await readModelFolder(out)).spec.base?.folder, moved);
});
