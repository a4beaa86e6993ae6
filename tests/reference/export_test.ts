import assert from "node:assert/strict";
import { join } from "node:path";
import { openCpuBackend } from "../../compute/cpu/backend.ts";
import { exampleToJson } from "../../data/examples.ts";
import { exportModel } from "../../policy/language/export.ts";
import { loadPolicy } from "../../policy/model_folder.ts";
import { smollm2Folder } from "../../scripts/smollm2.ts";
import { fgrpo } from "../support/cli.ts";
import { FAMILIES, LISTENER, QUESTION, scratchFolder, specFor, tinyModel } from "../support/models.ts";
import { saveTrained } from "../support/trained.ts";
import { askTransformers, type Request } from "./transformers.ts";

const LORA = { lora: { rank: 2, alpha: 3 } };
const EXPORTS = [["full", {}, {}], ["adapter", LORA, {}], ["text-only", LORA, { textOnly: true }], [
  "merged",
  LORA,
  { merge: true },
]] as const;

Deno.test("Transformers and PEFT load each family's exports, and decode the same tokens as we do", async (t) => {
  using root = scratchFolder();
  await using backend = await openCpuBackend({ threads: 1 });
  const examples = [LISTENER, QUESTION];
  const requests: (Request & { name: string; ours: number[][] })[] = [];
  for (const family of FAMILIES) {
    for (const [kind, settings, options] of EXPORTS) {
      const [trained, folder] = ["trained", "exported"].map((step) => join(root.path, family, kind, step));
      await saveTrained(backend, tinyModel(family), settings, trained);
      await exportModel(trained, folder, options);
      using policy = await loadPolicy(trained, backend);
      const ours = (await policy.greedy(examples)).map(({ completions }) => [...completions[0].tokens]);
      requests.push({
        name: `${family}, ${kind}`,
        folder,
        config: policy.config,
        examples,
        generate: true,
        namedClass: kind === "adapter",
        ours,
      });
    }
  }
  const answers = await askTransformers(requests);
  for (const [index, { name, ours }] of requests.entries()) {
    await t.step(name, () => assert.deepEqual(answers[index].completions, ours));
  }
});

Deno.test("Transformers writes with an export of the real SmolLM2 what the command rank writes", async () => {
  using root = scratchFolder();
  const [model, folder, data] = ["model", "exported", "examples.jsonl"].map((name) => join(root.path, name));
  const spec = await specFor(await smollm2Folder(), { ...LORA, rollout: { max_tokens: 12 } });
  {
    await using backend = await openCpuBackend({ threads: 1 });
    await saveTrained(backend, spec.base.folder, { ...LORA, rollout: spec.config.rollout }, model, 1e-3);
  }
  Deno.writeTextFileSync(data, JSON.stringify(exampleToJson(LISTENER)));
  assert.equal((await fgrpo(["export", "--model", model, "--out", folder, "--merge"])).code, 0);
  const ranked = await fgrpo(["rank", "--model", model, "--data", data, "--completions"]);
  const [{ texts }] = await askTransformers([{
    folder,
    config: spec.config,
    examples: [LISTENER],
    generate: true,
  }]);
  assert.deepEqual(texts, [JSON.parse(ranked.stdout).completion]);
  assert.ok(texts[0].length > 0);
});
