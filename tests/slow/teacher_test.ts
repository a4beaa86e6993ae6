import assert from "node:assert/strict";
import { range } from "../../base/lists.ts";
import { Random } from "../../base/random.ts";
import { openTeacher } from "../../coordinator/step/teacher.ts";
import { loadDataset } from "../../data/dataset.ts";
import { loadRanker, train } from "../../mod.ts";
import { metricsOf } from "../support/launcher.ts";
import { configFor, tinyModel } from "../support/models.ts";
import { jsonLines, refused, scratch } from "../support/scratch.ts";

Deno.test("a pointer policy teaches a language model, which then trains by title and with every aid", async (t) => {
  using folder = scratch();
  const random = new Random(1);
  const dataOf = (name, relevant) => {
    for (const [split, count] of Object.entries({ train: 64, validation: 8, test: 8 })) {
      const examples = range(count).map((id) => ({
        id: `${split}${id}`,
        history: random.sample([..."uvwxyz"], 2),
        candidates: random.shuffled([..."abcde"]).map((title) => ({ id: `item-${title}`, title })),
        relevant: [relevant],
      }));
      folder.write(jsonLines(examples), `${name}/${split}.jsonl`);
    }
    return { dir: folder.path(name) };
  };
  const teacher = folder.path("teacher");
  const quick = { compute: { threads: 1 }, reward: { slate: "f1", slate_cap: 2, rank_cap: 1 } };
  await train({
    ...quick,
    data: dataOf("c", "item-c"),
    rollout: { actors: 1 },
    pretrain: { steps: 20 },
    warm_start: { steps: 30 },
    train: { steps: 0 },
  }, { out: teacher });

  // The student's own labels say otherwise.
  const settings = {
    ...quick,
    data: dataOf("e", "item-e"),
    model: { path: tinyModel("qwen3") },
    prompt: { names: "title", recommendation: { "two-block": "{history}\n{candidates}" } },
    rollout: { actors: 1, grammar: true, group_size: 2 },
    warm_start: { steps: 20, batch_size: 4, learning_rate: 0.02, target: "teacher", teacher },
    train: { steps: 2, learning_rate: 1e-6, resample_flat: 2, entropy_bonus: 0.01 },
  };
  const { dir } = await train(settings, { out: folder.path("student") });

  await t.step("the student answers as the teacher does, by title, and its folder has format 4", async () => {
    await using owned = new AsyncDisposableStack();
    const config = configFor(tinyModel("qwen3"), { data: settings.data });
    const [taught] = await (await openTeacher(teacher, config, owned))((await loadDataset(config.data)).test);
    assert.equal(taught.relevant.keys().next().value, "item-c");
    await using ranker = await loadRanker(dir, { threads: 1 });
    const { ranking } = await ranker.rank({
      history: ["u"],
      candidates: [..."abcde"].map((title, id) => ({ id, title })),
    });
    assert.deepEqual(ranking, ["2"]);
    assert.equal(JSON.parse(Deno.readTextFileSync(`${dir}/model/fgrpo.json`)).format_version, 5);
  });

  await t.step(
    "flat groups were sampled again",
    () => assert.ok(metricsOf(dir).at(-1).resampled_groups >= 2),
  );

  await t.step("only a pointer policy can teach", async () => {
    const wrong = { ...settings, warm_start: { ...settings.warm_start, teacher: dir } };
    await refused(
      train(wrong, { out: folder.path("wrong") }),
      /warm_start.teacher: .* is not a pointer policy/,
    );
  });
});
