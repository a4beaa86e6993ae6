import assert from "node:assert/strict";
import { range } from "../../base/lists.ts";
import { phaseDiagnostics, stepsTo90 } from "../../coordinator/report/diagnostics.ts";
import { withoutFlatGroups } from "../../coordinator/step/resampling.ts";
import { parseCompletion, phasesOf } from "../../ranking/parse.ts";
import { exampleOf } from "../support/examples.ts";
import { configFor } from "../support/models.ts";

const EXAMPLE = exampleOf(["A", "B"], ["A"]);

Deno.test("each phase's entropy, repeats, unknown names and cut-off completions", () => {
  // Each token has probability 1/e.
  const completions = [
    "<SLATE>|A|,A|,Z|</SLATE>|<RANK>|A|</RANK>",
    "<SLATE>|B|</SLATE>|<RANK>|B|,B|,B|,B",
    "<SLATE>|A|,A|,A|,A|,A|,A|,A",
    "No",
  ].map((written) => {
    const texts = written.split("|");
    const { answer, trained } = parseCompletion(texts.join(""), EXAMPLE, "two-block");
    return {
      answer,
      phases: phasesOf(texts, trained),
      tokens: texts,
      logProbs: new Float32Array(texts.length).fill(-1),
    };
  });
  assert.deepEqual(phaseDiagnostics(completions, configFor("model", { rollout: { max_tokens: 8 } })), {
    slate_entropy: 2,
    slate_repeats: 1 / 4,
    slate_unknown: 1 / 4,
    slate_cut_off: 1 / 4,
    rank_entropy: 1,
    rank_repeats: 0,
    rank_unknown: 0,
    rank_cut_off: 1 / 4,
  });
});

Deno.test("a phase matures at its first validation within 90% of its peak", () => {
  const validations = [[0.2, 0.1], [0.73, 0.3], [0.8, 0.55], [0.7, 0.6]].map((
    [slate_recall, ndcg],
    index,
  ) => ({
    stage: "rl",
    step: 50 * index,
    metrics: { slate_recall, "ndcg@5": ndcg },
  }));
  assert.deepEqual(stepsTo90(validations), { slate: 50, rank: 100 });
  assert.equal(stepsTo90([{ stage: "warm-start", step: 5, metrics: { loss: 1 } }]), undefined);
});

Deno.test("other prompts take the places of flat groups, as often as allowed, and the same ones each time", async () => {
  const train = range(40).map((id) => ({ ...EXAMPLE, id }));
  const sampleAndScore = (batch) =>
    Promise.resolve({
      batch,
      groups: batch.examples.map((example) => ({ example })),
      scores: batch.examples.map(({ id }) => ({ advantages: [{ slate: id % 2, rank: 0 }] })),
      encoded: { examples: batch.examples.map(({ id }) => id), groups: batch.examples.map(({ id }) => id) },
      seconds: { wait: 0, sync: 0, sample: 1 },
      scoreSeconds: 0,
    });
  const first = await sampleAndScore({ seed: 1, examples: train.slice(0, 8) });
  const after = (resample_flat) =>
    withoutFlatGroups(first, train, { config: { train: { resample_flat } }, kind: {} }, sampleAndScore);
  assert.equal(await after(0), first);
  assert.equal((await after(1)).resampled.groups, 4);
  const { groups, encoded, resampled } = await after(16);
  const ids = groups.map(({ example }) => example.id);
  assert.ok(ids.every((id, place) => id % 2 === 1 && (place % 2 === 0 || id === place)), `${ids}`);
  assert.deepEqual([encoded.examples, encoded.groups, (await after(16)).encoded.groups, resampled.first], [
    ids,
    ids,
    ids,
    first.scores,
  ]);
});
