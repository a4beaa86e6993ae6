import { sum } from "../base/lists.ts";
import { Random } from "../base/random.ts";
import type { Example } from "../ranking/example.ts";
import { narrowPool, warmStartTarget } from "../ranking/targets.ts";
import { Gradients } from "./autodiff/gradients.ts";
import { Pass } from "./autodiff/pass.ts";
import type { Group, ScoredGroup } from "./group.ts";
import { distillationLessons } from "./items/distillation.ts";
import { nextItemLesson } from "./items/pretraining.ts";
import { nextItemChances } from "./items/scorer.ts";
import type { Policy } from "./policy.ts";
import { AdamW } from "./training/adamw.ts";
import { creditedLessons } from "./training/credit.ts";
import { type Lesson, lessonUnder } from "./training/lesson.ts";
import { policyLoss, supervisedLoss } from "./training/losses.ts";
import { logProbsOf, measure, type Objective } from "./training/objective.ts";
import { StageState } from "./training/state.ts";
import { type ForcingSettings, microBatchTokens } from "./training/teacher_forcing.ts";
import { supervisedLessons } from "./training/warm_start.ts";

export type Stage = "pretrain" | "warm-start" | "rl";

/** What one step did. */
export interface Update {
  readonly loss: number;
  /** Before clipping. */
  readonly gradientNorm: number;
  /** False if the gradient was not finite, and the weights were left alone. */
  readonly applied: boolean;
  /** The prompt and completion tokens that were computed. */
  readonly tokens: number;
  /** The KL estimate; 0 unless `train.beta` is set. */
  readonly kl: number;
  /** The share of trained tokens whose ratio lay outside the clipping range. */
  readonly clipped: number;
}

export interface SupervisedStep {
  readonly seed: number;
  readonly learningRate: number;
}

/** Trains a policy. A step's result depends only on its arguments and on the state that `saveState` writes. */
export class Trainer implements Disposable {
  #state: StageState | undefined;

  constructor(private readonly policy: Policy) {}

  /** Starts a stage from the present weights, with a fresh optimizer. */
  async begin(stage: Stage): Promise<void> {
    const { config: { warm_start, train, lora }, trainable } = this.policy;
    const needsReference = stage === "warm-start"
      ? warm_start.target === "scorer"
      : stage === "rl" && train.beta > 0 && lora.rank === 0;
    this[Symbol.dispose]();
    this.#state = new StageState(
      await AdamW.start(trainable),
      needsReference ? await trainable.copy() : undefined,
    );
  }

  pretrain(examples: readonly Example[], { seed, learningRate }: SupervisedStep): Promise<Update> {
    const { catalogue, config: { pretrain } } = this.policy;
    const random = new Random(seed);
    const lesson = nextItemLesson(catalogue, examples, pretrain.softmax_items, random);
    const dropout = pretrain.dropout > 0 ? { rate: pretrain.dropout, random } : undefined;
    return this.#step(this.#supervised([lesson], dropout), learningRate);
  }

  async warmStart(examples: readonly Example[], { seed, learningRate }: SupervisedStep): Promise<Update> {
    return this.#step(this.#supervised(await this.#warmStartLessons(examples, seed)), learningRate);
  }

  async warmStartLoss(examples: readonly Example[], seed: number): Promise<number> {
    const objective = this.#supervised(await this.#warmStartLessons(examples, seed));
    return (await measure(new Pass(this.policy.backend), this.policy.transformer(), objective)).loss ?? 0;
  }

  /** One step of F-GRPO, or of GRPO. */
  async reinforce(
    groups: readonly ScoredGroup[],
    { learningRate }: { learningRate: number },
  ): Promise<Update> {
    return this.#step(await this.#reinforced(groups), learningRate);
  }

  /** The loss that {@link reinforce} would descend, and its gradient by weight. Nothing is updated. */
  async gradients(
    groups: readonly ScoredGroup[],
  ): Promise<{ loss: number; gradients: Record<string, Float32Array> }> {
    const { trainable } = this.policy;
    using found = new Gradients(Object.values(trainable.parts));
    const { loss = 0 } = await measure(
      this.#pass(found),
      this.policy.transformer(),
      await this.#reinforced(groups),
    );
    const gradients: Record<string, Float32Array> = {};
    for (const name of trainable.shapes.keys()) {
      gradients[name] = await trainable.read(name, (part) => found.of(part));
    }
    return { loss, gradients };
  }

  /** The learner's log-probability of each token, by group and completion, under the sampler's temperature and mask. */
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

  saveState(dir: string): Promise<void> {
    return this.#stage.save(dir, this.policy);
  }

  async loadState(dir: string): Promise<void> {
    const state = await StageState.load(dir, this.policy);
    this[Symbol.dispose]();
    this.#state = state;
  }

  get #stage(): StageState {
    if (!this.#state) throw new Error("No stage has begun.");
    return this.#state;
  }

  get #sampledForcing(): ForcingSettings {
    const { config, backend } = this.policy;
    return {
      temperature: config.rollout.temperature,
      microBatchTokens: microBatchTokens(config, backend.prefersSmallBlocks),
    };
  }

  #pass(gradients: Gradients): Pass {
    return new Pass(
      this.policy.backend,
      gradients,
      this.policy.config.learner.activation_megabytes * 2 ** 20,
    );
  }

  async #step<Settings>(objective: Objective<Settings>, learningRate: number): Promise<Update> {
    const { trainable, config } = this.policy;
    using gradients = new Gradients(Object.values(trainable.parts));
    const { loss = 0, kl = 0, clipped = 0 } = await measure(
      this.#pass(gradients),
      this.policy.transformer(),
      objective,
    );
    const gradientNorm = await this.#stage.optimizer.step(
      trainable,
      gradients,
      learningRate,
      config.optimizer,
    );
    const tokens = sum(objective.lessons.map(tokensOf));
    return { loss, gradientNorm, applied: Number.isFinite(gradientNorm), tokens, kl, clipped };
  }

  #supervised(lessons: readonly Lesson[], dropout?: ForcingSettings["dropout"]): Objective<void> {
    const forcing = { ...this.#sampledForcing, temperature: 1, dropout };
    return { lessons, forcing, loss: supervisedLoss, settings: undefined };
  }

  async #warmStartLessons(given: readonly Example[], seed: number): Promise<Lesson[]> {
    const { policy } = this;
    const { backend, codec, config: { reward, warm_start, prompt } } = policy;
    if (warm_start.target === "scorer") {
      const chances = await nextItemChances(
        backend,
        policy.transformer(this.#stage.reference),
        policy.catalogue,
        given,
      );
      return distillationLessons(codec, given, chances, reward);
    }
    const random = new Random(seed);
    const targets = given.map((example) => warmStartTarget(example, reward, random));
    // A decoupled ranker learns on the slates that its selector is taught to write.
    const isDecoupled = prompt.format === "rank-slate";
    const examples = isDecoupled
      ? given.map((example, index) => narrowPool(example, targets[index].slate))
      : given;
    return supervisedLessons(codec, examples, targets);
  }

  async #reinforced(groups: readonly ScoredGroup[]): Promise<Objective<{ clip: number; beta: number }>> {
    const { backend, codec, config: { train } } = this.policy;
    const forcing = this.#sampledForcing;
    let lessons = creditedLessons(groups, codec, train);
    if (train.beta > 0) {
      // An adapter needs no copy: its frozen base is the reference.
      const reference = this.policy.transformer(this.#stage.reference ?? null);
      lessons = withTerm(
        lessons,
        "reference",
        await logProbsOf(new Pass(backend), reference, lessons, forcing),
      );
    }
    return { lessons, forcing, loss: policyLoss, settings: { clip: train.clip, beta: train.beta } };
  }

  [Symbol.dispose](): void {
    this.#state?.[Symbol.dispose]();
    this.#state = undefined;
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
