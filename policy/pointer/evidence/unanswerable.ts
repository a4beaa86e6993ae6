/** Teaches the pointer to say that nothing in a pool helps. Few data sets have such pools, so training makes them. */
import { Random } from "../../../base/random.ts";
import type { Config } from "../../../configs/config.ts";
import type { Example } from "../../../ranking/example.ts";

/** A step's examples, of which the share `data.drop_relevant` have lost their relevant passages. */
export function withUnanswerable(
  examples: readonly Example[],
  seed: number,
  config: Config,
): readonly Example[] {
  if (!config.rollout.empty_slates) return examples;
  const random = new Random(seed, "unanswerable");
  return examples.map((example) =>
    random.next() < config.data.drop_relevant ? withoutRelevant(example) : example
  );
}

/** The example without its relevant passages, unless that would leave it all its passages, or none. */
export function withoutRelevant(example: Example): Example {
  const candidates = example.candidates.filter(({ id }) => !example.relevant.has(id));
  return [0, example.candidates.length].includes(candidates.length)
    ? example
    : { ...example, candidates, relevant: new Map(), unanswerable: true };
}
