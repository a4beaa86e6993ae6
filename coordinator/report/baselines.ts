import type { Baselines } from "../../monitoring/events.ts";
import type { Prepared } from "../../policy/kind.ts";
import { type Ordered, orderedBy, withSlates } from "../../ranking/baselines/slates.ts";
import type { Example } from "../../ranking/example.ts";
import { evaluate, type Metrics } from "../../ranking/metrics.ts";
import type { ActiveRun } from "../run.ts";

/**
 * The kind of policy's own rankers on the validation split, for the dashboard. Their rankings are cut into slates only
 * if a metric of slates chooses the weights, and never at the cost of a custom reward's calls.
 */
export async function validateBaselines(
  { plan: { config }, rewards, rollouts }: ActiveRun,
  { rows, validation }: Prepared,
): Promise<Baselines> {
  const needsSlates = rewards.calls() === undefined && !config.validation.metric.includes("@");
  const measure = async (examples: readonly Example[], ordered: Ordered[]): Promise<Metrics> => {
    if (!needsSlates) return evaluate(examples, ordered);
    const byExample = new Map(examples.map((example, at) => [example, ordered[at]]));
    const order = (some: readonly Example[]): Ordered[] => some.map((example) => byExample.get(example)!);
    const predict = await withSlates(examples, order, config, rewards.reward);
    return evaluate(examples, await rewards.reward(examples, await predict(examples)));
  };
  const baselines: Record<string, Metrics> = {};
  for (const row of rows) {
    if ("order" in row) {
      const examples = await row.retrieve?.(validation) ?? validation;
      baselines[row.name] = await measure(examples, await row.order(examples));
    } else if (row.by === "scores") {
      const scores = await rollouts.scorePools(`baseline ${row.name}`, row.weights, validation);
      baselines[row.name] = await measure(
        validation,
        validation.map((one, at) => orderedBy(one, scores[at])),
      );
    }
  }
  return baselines;
}
