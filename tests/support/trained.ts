import type { Backend } from "../../compute/backend.ts";
import type { Table } from "../../configs/table.ts";
import { openPolicy } from "../../policy/kinds.ts";
import { Trainer } from "../../policy/training/trainer.ts";
import { LISTENER, specFor } from "./models.ts";

/** Saves to `dir` the model in `folder` after one step that, by default, is large enough to change what it writes. */
export async function saveTrained(
  backend: Backend,
  folder: string,
  settings: Table,
  dir: string,
  learningRate = 0.05,
): Promise<void> {
  using policy = await openPolicy(
    await specFor(folder, { rollout: { max_tokens: 16 }, ...settings }),
    backend,
  );
  using trainer = new Trainer(policy);
  await trainer.begin("warm-start");
  await trainer.warmStart([LISTENER], { seed: 1, learningRate });
  await policy.save(dir);
}
