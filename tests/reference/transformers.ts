import type { Config } from "../../configs/config.ts";
import type { Example } from "../../ranking/example.ts";
import { openingMessages, writePrompt } from "../../ranking/prompts.ts";
import { pythonWithTorch } from "../../scripts/python.ts";

export interface Request {
  folder: string;
  config: Config;
  examples: readonly Example[];
  /** Also decode greedily. */
  generate?: boolean;
  /** Put an adapter on the class that its base's config names, not on `AutoModelForCausalLM`. */
  namedClass?: boolean;
}

export interface Answer {
  prompts: number[][];
  completions?: number[][];
  texts?: string[];
}

/** What Transformers, or for an adapter PEFT, makes of each request. One process answers all, since it starts slowly. */
export async function askTransformers(requests: readonly Request[]): Promise<Answer[]> {
  const input = JSON.stringify(requests.map(({ folder, config, examples, generate, namedClass }) => ({
    folder,
    namedClass,
    thinking: config.prompt.thinking,
    conversations: examples.map((example) => [
      ...openingMessages(example.task, config),
      { role: "user", content: writePrompt(example, config) },
    ]),
    ...generate && { max_tokens: config.rollout.max_tokens },
  })));
  const python = await pythonWithTorch();
  return JSON.parse(await python.run([new URL("./python/answer.py", import.meta.url)], { input }));
}
