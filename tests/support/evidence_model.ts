import { range } from "../../base/lists.ts";
import { Random } from "../../base/random.ts";
import { openCpuBackend } from "../../compute/cpu/backend.ts";
import { parseExample } from "../../data/examples.ts";
import { openPolicy } from "../../policy/kinds.ts";
import { Trainer } from "../../policy/training/trainer.ts";
import { specFor, tinyModel } from "./models.ts";

const TOPICS = ["river", "town", "flood", "lines"];

const STEPS = 200;

const SETTINGS = {
  prompt: { evidence: { "two-block": "{candidates}\nOn {query}" } },
  reward: { slate_cap: 2, rank_cap: 1 },
  rollout: { grammar: true, max_tokens: 48 },
};

/** Teaches the tiny Qwen3 to find, among four passages of one word in any order, the one that says "river". */
export async function saveEvidenceModel(dir: string): Promise<void> {
  await using backend = await openCpuBackend({ threads: 1 });
  using policy = await openPolicy(await specFor(tinyModel("qwen3"), SETTINGS), backend);
  using trainer = new Trainer(policy);
  await trainer.begin("warm-start");
  const random = new Random(1);
  for (const step of range(STEPS)) {
    await trainer.warmStart(range(16).map(() => question(random)), { seed: step, learningRate: 0.003 });
  }
  await policy.save(dir);
}

function question(random: Random) {
  const candidates = random.shuffled(TOPICS).map((text, index) => ({ id: `P${index + 1}`, text }));
  const relevant = candidates.filter(({ text }) => text === "river").map(({ id }) => id);
  return parseExample({ id: "question", query: "river", candidates, relevant }, "question");
}
