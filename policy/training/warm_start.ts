import { sum } from "../../base/lists.ts";
import type { Example } from "../../ranking/example.ts";
import type { Codec, Target } from "../codec.ts";
import { maskedGroup, type TrainingGroup } from "./training_group.ts";

/** Training groups that teach each example's target, tags included, with every token of the batch weighing the same. */
export function supervisedGroups(
  codec: Codec,
  examples: readonly Example[],
  targets: readonly Target[],
  maxTokens = Infinity,
): TrainingGroup[] {
  const completions = examples.map((example, index) => codec.write(example, targets[index]));
  const weight = 1 / sum(completions.map((tokens) => tokens.length));
  return examples.map((example, index) => {
    const tokens = completions[index];
    const terms = { weight: new Float32Array(tokens.length).fill(weight) };
    const prompt = codec.prompt(example, maxTokens - tokens.length);
    return maskedGroup(codec.grammar(example, { forTarget: true }), prompt.tokens, [{ tokens, terms }]);
  });
}
