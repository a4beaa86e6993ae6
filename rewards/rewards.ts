import { unlessAborted } from "../base/abort.ts";
import { mapBatches, range } from "../base/lists.ts";
import { quote } from "../base/text.ts";
import type { Config } from "../configs/config.ts";
import type { Heuristic } from "../ranking/baselines/heuristics.ts";
import { asWritten, type Rewarder } from "../ranking/earned.ts";
import type { Example } from "../ranking/example.ts";
import { choosingMetric, type Prediction } from "../ranking/metrics.ts";
import { BLOCKS, type Phase } from "../ranking/names.ts";
import { namesIn, rewards } from "../ranking/rewards.ts";
import { type GroupScore, scoreGroup, type Written, type WrittenGroup } from "../ranking/score.ts";
import { type ConnectionOptions, Connections } from "./connections.ts";
import { RewardError } from "./failure.ts";
import { ModuleReward } from "./modules/reward.ts";
import { ReaderReward } from "./reader.ts";
import type { Earned, Reward, RewardInput } from "./reward.ts";

/** Predictions are rewarded this many at a time, which bounds the requests in memory. */
const PREDICTIONS_AT_ONCE = 2048;

/** An entry of a block, as completions write it. */
const ENTRY = /(?<=[>,]\s*)[^\s,<>][^,<>]*?(?=\s*[,<])/g;

/** A config's rewards: the built-in ones, or a custom reward in their place. Disposing it ends that reward's processes. */
export class Rewards implements AsyncDisposable {
  /** @throws InputError if the config's reward cannot be used. */
  static async open(config: Config, options: ConnectionOptions = {}): Promise<Rewards> {
    await using owned = new AsyncDisposableStack();
    const connections = owned.use(new Connections(config.reward, options));
    const { module, reader_url } = config.reward;
    const custom = module !== undefined
      ? await ModuleReward.open(module, config.reward, connections.connect)
      : reader_url !== undefined
      ? await ReaderReward.open(config.reward, connections.connect)
      : undefined;
    owned.move();
    return new Rewards(config, connections, custom);
  }

  private constructor(
    private readonly config: Config,
    private readonly connections: Connections,
    private readonly custom?: Reward,
  ) {}

  /** The phases that a custom reward scores. */
  get phases(): Phase[] {
    return BLOCKS[this.config.prompt.format].filter((phase) => this.custom?.phases.includes(phase));
  }

  get choosingMetric(): string {
    return choosingMetric(this.config, this.phases);
  }

  get heuristics(): readonly Heuristic[] {
    return this.custom instanceof ModuleReward ? this.custom.heuristics : [];
  }

  /** Sentences for the user, on how the reward scores. */
  get notes(): readonly string[] {
    return this.custom instanceof ReaderReward ? [this.custom.note] : [];
  }

  /** The calls that were paid for, for one purpose or for all. Without a custom reward, there is no count. */
  calls(purpose?: string): number | undefined {
    return this.custom && this.connections.results.calls(purpose);
  }

  /** Scores groups. A call that fails is listed in its group's `failures`, and its completion gets no advantage. */
  score(groups: readonly WrittenGroup[], purpose: string): Promise<GroupScore[]> {
    return this.#score(groups, purpose, () => {});
  }

  /**
   * As `score`, but only the fault of a completion is passed over, never that of the service behind the reward. So what
   * a run learns does not depend on when the service was down.
   * @throws RewardError if the reward is down.
   */
  async scoreStep(groups: readonly WrittenGroup[], purpose: string): Promise<GroupScore[]> {
    let isUp: Promise<boolean> | undefined;
    const check = async (error: RewardError): Promise<void> => {
      if (error.failure.isOutage || !await (isUp ??= this.connections.isUp())) throw error;
    };
    const scores = await this.#score(groups, purpose, check);
    // The service may have come back between a failure and the check.
    return isUp ? await this.#score(groups, purpose, check) : scores;
  }

  /** @throws RewardError if a call fails, since a mean over the others would mislead. */
  readonly reward: Rewarder = async (examples, predictions, only) => {
    this.connections.results.refresh();
    const reward = (at: number): Promise<Prediction> => this.#reward(examples[at], predictions[at], only);
    const rewarded = await mapBatches(
      range(examples.length),
      PREDICTIONS_AT_ONCE,
      (batch) => this.#all(batch.map(reward)),
    );
    // An answer without its block is not measured, and leaving it out would flatter the mean.
    const zeros = Object.fromEntries(
      rewarded.flatMap(({ measures = {} }) => Object.keys(measures).map((name) => [name, 0])),
    );
    return Object.keys(zeros).length === 0
      ? rewarded
      : rewarded.map((one) => ({ ...one, measures: { ...zeros, ...one.measures } }));
  };

  [Symbol.asyncDispose](): Promise<void> {
    return this.connections[Symbol.asyncDispose]();
  }

  async #score(
    groups: readonly WrittenGroup[],
    purpose: string,
    onFailure: (error: RewardError) => unknown,
  ): Promise<GroupScore[]> {
    if (!this.custom) return groups.map((group) => scoreGroup(group, this.config));
    this.connections.results.refresh();
    return await this.#all(groups.map(async (group) => {
      const failures: string[] = [];
      const passOver = async (error: unknown): Promise<null> => {
        if (!(error instanceof RewardError)) throw error;
        await onFailure(error);
        failures.push(error.message);
        return null;
      };
      const earned = await Promise.all(group.completions.map(async (completion) => {
        const [slate, rank] = await Promise.all(
          this.#earn(group.example, completion, purpose).map((one) =>
            one.then(({ reward }) => reward, passOver)
          ),
        );
        return { slate, rank };
      }));
      return { ...scoreGroup(group, this.config, earned, await this.custom?.advantages?.(earned)), failures };
    }));
  }

  async #reward(example: Example, prediction: Prediction, only?: Phase): Promise<Prediction> {
    const written = asWritten(example, prediction, this.config);
    const [slate, rank] = await Promise.all(this.#earn(example, written, "evaluation", only));
    const total = slate.reward + this.config.train.lambda * rank.reward;
    return {
      ...prediction,
      rewards: { slate: slate.reward, rank: rank.reward, total },
      ...(slate.measures ?? rank.measures) && { measures: { ...rank.measures, ...slate.measures } },
    };
  }

  /** What the slate earns, and what the rank does. */
  #earn(example: Example, { text, answer }: Written, purpose: string, only?: Phase): Promise<Earned>[] {
    const builtIn = rewards(answer, example, this.config.reward, this.config.prompt.format);
    return (["slate", "rank"] as const).map(async (phase) => {
      if (!this.custom?.phases.includes(phase) || !answer[phase] || phase !== (only ?? phase)) {
        return { reward: builtIn[phase] };
      }
      const input = {
        example,
        text,
        slate: namesIn(answer.slate),
        rank: namesIn(answer.rank),
        builtIn: builtIn[phase],
      };
      try {
        return await this.custom.earn(phase, unshuffled(input), purpose);
      } catch (error) {
        if (!(error instanceof RewardError)) throw error;
        throw new RewardError(
          `The ${phase} reward failed on example ${quote(example.id)}: ${error.message}`,
          error.failure,
        );
      }
    });
  }

  /** A custom reward may be slow, so a run that stops does not wait for it. */
  #all<T>(work: readonly Promise<T>[]): Promise<T[]> {
    return unlessAborted(Promise.all(work), this.connections.signal);
  }
}

/** The completion in terms of the example as the data has it, so that an answer is the same call at every step. */
function unshuffled(input: RewardInput): RewardInput {
  const { from = input.example, ids } = input.example.shuffled ?? {};
  if (!ids) return { ...input, example: from };
  const original = (id: string): string => ids.get(id) ?? id;
  const { text, slate, rank, builtIn } = input;
  return {
    example: from,
    text: text.replace(ENTRY, original),
    slate: slate.map(original),
    rank: rank.map(original),
    builtIn,
  };
}
