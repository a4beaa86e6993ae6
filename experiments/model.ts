import { checkAborted } from "../base/abort.ts";
import { mapBatches } from "../base/lists.ts";
import type { Format } from "../configs/schema/prompt.ts";
import type { Policy } from "../policy/policy.ts";
import type { Example } from "../ranking/example.ts";
import { type Prediction, predictionOf } from "../ranking/metrics.ts";
import { narrowPool } from "../ranking/targets.ts";

/** One greedy completion of each example, unrepaired. */
export function predict(
  policy: Policy,
  examples: readonly Example[],
  format: Format,
  signal?: AbortSignal,
): Promise<Prediction[]> {
  return mapBatches(examples, policy.batchSize, async (batch) => {
    await checkAborted(signal);
    const groups = await policy.greedy(batch, { format });
    return groups.map(({ completions }) => predictionOf(completions[0].answer, format));
  });
}

/** A pipeline's second step: ranks the slate of each of `selections`. A slate with no pool item stays unranked. */
export async function rankSlates(
  policy: Policy,
  examples: readonly Example[],
  selections: readonly Prediction[],
  signal?: AbortSignal,
): Promise<Prediction[]> {
  const narrowed = examples.map((example, index) => narrowPool(example, selections[index].slate ?? []));
  const rankable = narrowed.filter(({ candidates }) => candidates.length > 0);
  const ranked = new Map(
    (await predict(policy, rankable, "rank-slate", signal)).map((one, i) => [rankable[i], one]),
  );
  return selections.map(({ slate, wellFormed }, index) => {
    const second = ranked.get(narrowed[index]);
    return { ranking: second?.ranking ?? [], slate, wellFormed: Boolean(wellFormed && second?.wellFormed) };
  });
}
