import { chunks } from "../base/lists.ts";
import type { BackendOptions } from "../compute/open.ts";
import { readExamples } from "../data/examples.ts";
import type { Policy } from "../policy/policy.ts";
import type { Example } from "../ranking/example.ts";
import { CUTOFFS, evaluate, type Metrics, type Prediction, predictionOf } from "../ranking/metrics.ts";
import { completeRanking } from "../ranking/order.ts";
import { type PredictionOptions, readPredictions } from "./predictions.ts";

/** What is measured: a file of predictions, or a model and what runs it. */
export type Subject = { readonly predictions: string } | ({ readonly model: string } & BackendOptions);

export interface EvaluateOptions extends PredictionOptions {
  /** Measure rankings cut to this length, and at this cutoff too. A model's are completed first. */
  readonly top?: number;
}

/** The metrics of `subject` on the examples in the file `data`. */
export async function evaluateFile(
  data: string,
  subject: Subject,
  options: EvaluateOptions = {},
): Promise<Metrics> {
  const { top, warn } = options;
  const examples = await readExamples(data, options);
  const predictions = "model" in subject
    ? await predictWith(subject, examples, { complete: top !== undefined })
    : await readPredictions(subject.predictions, examples, options);
  if (top === undefined) return evaluate(examples, predictions);

  const short = examples.filter(({ candidates }, index) =>
    predictions[index].ranking.length < Math.min(top, candidates.length)
  );
  if (short.length > 0) {
    warn?.(`${short.length} rankings are shorter than --top ${top}. Only a model's can be completed.`);
  }
  const cut = predictions.map((prediction) => ({ ...prediction, ranking: prediction.ranking.slice(0, top) }));
  return evaluate(examples, cut, [...new Set([...CUTOFFS, top])].sort((a, b) => a - b));
}

/** Loads TensorFlow.js only now, so that measuring a file stays quick. */
async function predictWith(
  subject: { model: string } & BackendOptions,
  examples: readonly Example[],
  { complete }: { complete: boolean },
): Promise<Prediction[]> {
  const [{ openBackend }, { loadPolicy }] = [
    await import("../compute/open.ts"),
    await import("../policy/open.ts"),
  ];
  await using backend = await openBackend(subject);
  using policy = await loadPolicy(subject.model, backend);
  const predictions: Prediction[] = [];
  for (const batch of chunks(examples, policy.batchSize)) {
    predictions.push(...await predictBatch(policy, batch, complete));
  }
  return predictions;
}

async function predictBatch(
  policy: Policy,
  batch: readonly Example[],
  complete: boolean,
): Promise<Prediction[]> {
  const groups = await policy.greedy(batch);
  const written = groups.map(({ completions }) =>
    predictionOf(completions[0].answer, policy.config.prompt.format)
  );
  if (!complete) return written;
  return (await policy.preferences(groups)).map((preferences, index) => ({
    ...written[index],
    ranking: completeRanking(batch[index], written[index], preferences),
  }));
}
