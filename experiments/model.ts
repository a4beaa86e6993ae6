import { checkAborted } from "../base/abort.ts";
import { chunks } from "../base/lists.ts";
import type { Format } from "../configs/schema/prompt.ts";
import type { Policy } from "../policy/policy.ts";
import type { Example } from "../ranking/example.ts";
import { type Prediction, predictionOf } from "../ranking/metrics.ts";
import { narrowPool } from "../ranking/targets.ts";

/** One greedy completion of each example, unrepaired. */
export async function predict(
  policy: Policy,
  examples: readonly Example[],
  format: Format,
  signal?: AbortSignal,
): Promise<Prediction[]> {
  const predictions: Prediction[] = [];
  for (const batch of chunks(examples, policy.batchSize)) {
    await checkAborted(signal);
    const groups = await policy.greedy(batch, { format });
    predictions.push(...groups.map(({ completions }) => predictionOf(completions[0].answer, format)));
  }
  return predictions;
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
