import { sum } from "../../base/lists.ts";
import { Random } from "../../base/random.ts";
import type { Example } from "../../ranking/example.ts";
import { narrowPool, warmStartTarget } from "../../ranking/targets.ts";
import { Pass } from "../autodiff/pass.ts";
import type { Group, ScoredGroup } from "../group.ts";
import { distillationLessons } from "../items/distillation.ts";
import { nextItemLesson } from "../items/pretraining.ts";
import { nextItemChances } from "../items/scorer.ts";
import type { Parameters } from "../parameters.ts";
import type { TransformerPolicy } from "../transformer_policy.ts";
import { creditedGroups } from "./credit.ts";
import { type Lesson, lessonUnder } from "./lesson.ts";
import { policyLoss, supervisedLoss } from "./losses.ts";
import { logProbsOf, measure, type Objective } from "./objective.ts";
import type { Loss, StageLosses, SupervisedOptions } from "./stage_losses.ts";
import { type ForcingSettings, microBatchTokens } from "./teacher_forcing.ts";
import { supervisedLessons } from "./warm_start.ts";

/** Each stage's loss for the item model and for language models. */
export class TransformerLosses implements StageLosses {
  constructor(private readonly policy: TransformerPolicy) {}

  pretrain(examples: readonly Example[], { seed }: SupervisedOptions): Loss {
    const { catalogue, config: { pretrain } } = this.policy;
    const random = new Random(seed);
    const lesson = nextItemLesson(catalogue, examples, pretrain.softmax_items, random);
    return this.#supervised([lesson], pretrain.dropout > 0 ? { rate: pretrain.dropout, random } : undefined);
  }

  async warmStart(given: readonly Example[], { seed, reference }: SupervisedOptions): Promise<Loss> {
    const { policy } = this;
    const { backend, codec, config: { reward, warm_start, prompt } } = policy;
    if (warm_start.target === "scorer") {
      const chances = await nextItemChances(backend, policy.transformer(reference), policy.catalogue, given);
      return this.#supervised(distillationLessons(codec, given, chances, reward));
    }
    const random = new Random(seed);
    const targets = given.map((example) => warmStartTarget(example, reward, random, warm_start.target));
    // A decoupled ranker learns on the slates that its selector is taught to write.
    const isDecoupled = prompt.format === "rank-slate";
    const examples = isDecoupled
      ? given.map((example, index) => narrowPool(example, targets[index].slate))
      : given;
    return this.#supervised(supervisedLessons(codec, examples, targets));
  }

  async reinforce(groups: readonly ScoredGroup[], reference?: Parameters): Promise<Loss> {
    const { backend, codec, config: { train } } = this.policy;
    const forcing = this.#sampledForcing;
    let lessons = creditedGroups(groups, train).map(({ example, prompt, continuations }) =>
      lessonUnder(codec.grammar(example), prompt.tokens, continuations)
    );
    if (train.beta > 0) {
      // An adapter's checkpoint may hold no reference, and then goes on against its base as it began.
      const frozen = this.policy.transformer(reference ?? null);
      lessons = withTerm(lessons, "reference", await logProbsOf(new Pass(backend), frozen, lessons, forcing));
    }
    return this.#loss({
      lessons,
      forcing,
      loss: policyLoss,
      settings: { clip: train.clip, beta: train.beta },
    });
  }

  logProbs(groups: readonly Group[]): Promise<Float32Array[][]> {
    const { backend, codec } = this.policy;
    const lessons = groups.map(({ example, prompt, completions }) =>
      lessonUnder(
        codec.grammar(example),
        prompt.tokens,
        completions.map(({ tokens }) => ({ tokens, terms: {} })),
      )
    );
    return logProbsOf(new Pass(backend), this.policy.transformer(), lessons, this.#sampledForcing);
  }

  get #sampledForcing(): ForcingSettings {
    const { config, backend } = this.policy;
    return {
      temperature: config.rollout.temperature,
      microBatchTokens: microBatchTokens(config, backend.prefersSmallBlocks),
    };
  }

  #supervised(lessons: readonly Lesson[], dropout?: ForcingSettings["dropout"]): Loss {
    const forcing = { ...this.#sampledForcing, temperature: 1, dropout };
    return this.#loss({ lessons, forcing, loss: supervisedLoss, settings: undefined });
  }

  #loss<Settings>(objective: Objective<Settings>): Loss {
    return {
      tokens: sum(objective.lessons.map(tokensOf)),
      compute: (pass) => measure(pass, this.policy.transformer(), objective),
    };
  }
}

function tokensOf({ prompt, continuations }: Lesson): number {
  return prompt.length + sum(continuations.map(({ tokens }) => tokens.length));
}

function withTerm(lessons: readonly Lesson[], name: string, values: readonly Float32Array[][]): Lesson[] {
  return lessons.map((lesson, i) => ({
    ...lesson,
    continuations: lesson.continuations.map((each, j) => ({
      ...each,
      terms: { ...each.terms, [name]: values[i][j] },
    })),
  }));
}
