/** What a run can do with data that lacks some labels, or all. */
import { InputError } from "../base/errors.ts";
import { quote } from "../base/text.ts";
import type { Config } from "../configs/config.ts";
import type { Dataset } from "../data/dataset.ts";
import { type Split, SPLITS } from "../data/splits.ts";
import { formatCount } from "../data/summary.ts";
import type { PolicyKind } from "../policy/kind.ts";
import { type Example, isLabelled } from "../ranking/example.ts";
import { answersIn, withWeakLabels } from "../ranking/gold_answers.ts";

/**
 * A policy that cannot write an empty slate does not train on the examples that call for one.
 * @throws InputError if no other is left.
 */
export function trainable(dataset: Dataset, { rollout }: Config): Dataset {
  const [train, validation] = (["train", "validation"] as const).map((split) => {
    const others = dataset[split].filter(({ unanswerable }) => !unanswerable);
    if (others.length > 0) return others;
    throw new InputError(
      `Every example of the ${split} split has an empty "relevant", which says that no passage helps. ` +
        "If they have no labels, leave that key out.",
    );
  });
  const skipped = dataset.train.length - train.length + dataset.validation.length - validation.length;
  if (rollout.empty_slates || skipped === 0) return dataset;
  const note = `Training skips ${
    formatCount(skipped)
  } unanswerable examples. Set rollout.empty_slates to learn from them.`;
  return { ...dataset, train, validation, notes: [...dataset.notes, note] };
}

/** The training examples that pretraining and the warm start learn from; none if nothing could validate them. */
export function supervisedIn({ train, validation }: Dataset, config: Config): readonly Example[] {
  if (config.warm_start.teacher) return train;
  return withWeakLabels(validation).length > 0 ? withWeakLabels(train) : [];
}

/** @throws InputError unless the config's reward can stand in for each label that is missing. */
export function checkLabels(dataset: Dataset, { reward, validation, train }: Config, kind: PolicyKind): void {
  const refuse = (
    lacks: (example: Example) => boolean,
    message: string,
    splits: readonly Split[] = SPLITS,
  ): void => {
    for (const split of splits) {
      const found = dataset[split].find(lacks);
      if (found) {
        throw new InputError(
          `The ${split === "train" ? "training" : split} example ${quote(found.id)} ${message}`,
        );
      }
    }
  };
  const isUnlabelled = (example: Example): boolean => !isLabelled(example);
  if (reward.reader_url !== undefined) {
    refuse(
      ({ task, fields, unanswerable }) =>
        task !== "evidence" || (answersIn(fields).length === 0 && !unanswerable),
      'has no "answers" to a "query", by which to judge the reader. Give them, or remove reward.reader_url.',
    );
  }
  if (kind.outline) refuse(isUnlabelled, `has no "relevant", which ${kind.title} needs.`);
  if (validation.metric === "ndcg@5" && train.steps !== 0) {
    refuse(isUnlabelled, 'has no "relevant", which NDCG needs. Set validation.metric = "reward".', [
      "validation",
    ]);
  }
}

/** Sentences for the user, on what stands in for missing labels. */
export function describeLabels({ train, test }: Dataset, supervised: readonly Example[]): string[] {
  const [inTraining, inTest] = [train, test].map((examples) => examples.filter(isLabelled).length);
  const unlabelled = `${formatCount(train.length - inTraining)} training examples have no labels`;
  return [
    ...inTraining === train.length || supervised === train ? [] : [
      supervised.length === 0
        ? `${unlabelled}, and there are too few answers to stand in. So there is no pretraining and no warm start.`
        : `${unlabelled}. Before RL, ${
          formatCount(supervised.length - inTraining)
        } of them get weak labels: ` +
          "the passages that hold the answer. Only the validation loss is measured by those.",
    ],
    ...inTest === 0 || inTest === test.length ? [] : [
      `Metrics that need labels cover the ${formatCount(inTest)} of ${
        formatCount(test.length)
      } test examples that have them.`,
    ],
  ];
}
