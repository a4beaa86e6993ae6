import type { BackendOptions } from "../compute/open.ts";
import { describeMisses } from "../data/dataset.ts";
import { readExamples } from "../data/examples.ts";
import type { Example } from "../ranking/example.ts";
import { evaluate, type Metrics, type Prediction } from "../ranking/metrics.ts";
import { predict } from "./model.ts";
import { type PredictionOptions, readPredictions } from "./predictions.ts";

/** What is measured: a file of predictions, or a model and what runs it. */
export type Subject = { readonly predictions: string } | ({ readonly model: string } & BackendOptions);

/** The metrics of `subject` on the examples in the file `data`. */
export async function evaluateFile(
  data: string,
  subject: Subject,
  options: PredictionOptions = {},
): Promise<Metrics> {
  const examples = await readExamples(data, options);
  for (const note of describeMisses(examples, "examples")) options.warn?.(note);
  const predictions = "model" in subject
    ? await predictWith(subject, examples)
    : await readPredictions(subject.predictions, examples, options);
  return evaluate(examples, predictions);
}

/** Loads TensorFlow.js only now, so that measuring a file stays quick. */
async function predictWith(
  subject: { model: string } & BackendOptions,
  examples: Example[],
): Promise<Prediction[]> {
  const [{ openBackend }, { loadPolicy }] = [
    await import("../compute/open.ts"),
    await import("../policy/open.ts"),
  ];
  await using backend = await openBackend(subject);
  using policy = await loadPolicy(subject.model, backend);
  return await predict(policy, examples, policy.config.prompt.format);
}
