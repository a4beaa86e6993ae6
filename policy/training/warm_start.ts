import { sum } from "../../base/lists.ts";
import type { Example } from "../../ranking/example.ts";
import type { Codec, Target } from "../codec.ts";
import { type Lesson, lessonUnder } from "./lesson.ts";

/** Lessons that teach each example's target, tags included, with every token of the batch weighing the same. */
export function supervisedLessons(
  codec: Codec,
  examples: readonly Example[],
  targets: readonly Target[],
): Lesson[] {
  const completions = examples.map((example, index) => codec.write(example, targets[index]));
  const weight = 1 / sum(completions.map((tokens) => tokens.length));
  return examples.map((example, index) => {
    const tokens = completions[index];
    const terms = { weight: new Float32Array(tokens.length).fill(weight) };
    return lessonUnder(codec.grammar(example), codec.prompt(example).tokens, [{ tokens, terms }]);
  });
}
