import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { loadConfig } from "../../../coordinator/config.ts";

const MODELS = { "qwen3-4b": "Qwen/Qwen3-4B-Instruct-2507", "qwen3.5-2b": "Qwen/Qwen3.5-2B" };

Deno.test("the paper's configs hold its settings, also where they lean on our defaults", async () => {
  for (const [short, path] of Object.entries(MODELS)) {
    for (const data of ["lastfm", "movielens", "hotpotqa", "musique"]) {
      const file = fileURLToPath(new URL(`../../../configs/paper/${short}-${data}.toml`, import.meta.url));
      const { model, lora, rollout, warm_start, train, reward, optimizer, validation } = await loadConfig(
        file,
      );
      const cold = short === "qwen3.5-2b" && ["hotpotqa", "musique"].includes(data);
      assert.partialDeepStrictEqual({
        model,
        lora,
        rollout,
        warm_start,
        train,
        reward,
        optimizer,
        validation,
      }, {
        model: { path, download: false },
        lora: { rank: 0 },
        rollout: { group_size: 8, temperature: 1, top_p: 0.9, max_tokens: 256, grammar: false },
        warm_start: { steps: cold ? 0 : "epoch", batch_size: 16, learning_rate: 2e-5, max_tokens: 2048 },
        train: {
          steps: "epoch",
          prompts_per_step: 2,
          learning_rate: cold ? 2e-6 : 5e-6,
          lambda: 1,
          beta: 0,
          clip: 0.2,
        },
        reward: { slate: "auto", slate_cap: 10, rank_cap: 5, over_cap_penalty: 0.5 },
        optimizer: { warmup: 0.03 },
        validation: { every: 50 },
      });
    }
  }
});
