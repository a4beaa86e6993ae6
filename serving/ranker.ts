import { type BackendOptions, openBackend } from "../compute/open.ts";
import { loadPolicy } from "../policy/model_folder.ts";
import type { Policy } from "../policy/policy.ts";
import { MAX_POOL_SIZE } from "../ranking/example.ts";
import { answerOf, completeAnswer, type Ranked } from "./answer.ts";
import type { RankRequest } from "./request.ts";

/** What a client may want to know of a model. */
export interface ModelInfo {
  /** Its `model.policy`. */
  readonly kind: string;
  /** Whether it answers a history without candidates from its whole catalogue. */
  readonly retrieves: boolean;
  readonly slateCap: number;
  readonly rankCap: number;
  readonly backend: string;
  readonly device: string;
  /** How many examples it decodes at once. */
  readonly batchSize: number;
}

/** A trained model that ranks in this thread. Calls must not overlap. */
export class LocalRanker implements AsyncDisposable {
  private constructor(private readonly policy: Policy, private readonly owned: AsyncDisposableStack) {}

  /** Opens a run's `model/`, or a Hugging Face folder. */
  static async load(dir: string, options: BackendOptions): Promise<LocalRanker> {
    await using stack = new AsyncDisposableStack();
    const backend = stack.use(await openBackend(options));
    return new LocalRanker(stack.use(await loadPolicy(dir, backend)), stack.move());
  }

  get info(): ModelInfo {
    const { backend, retrieves, config: { model, reward } } = this.policy;
    return {
      kind: model.policy,
      retrieves,
      slateCap: reward.slate_cap,
      rankCap: reward.rank_cap,
      backend: backend.name,
      device: backend.device,
      batchSize: this.policy.batchSize,
    };
  }

  /** @throws InputError naming an example that the model cannot take. */
  async rank(requests: readonly RankRequest[]): Promise<Ranked[]> {
    // An answer must not depend on the requests that share its batch, so pools of each size are retrieved apart.
    const usual = this.policy.config.model.pool_size;
    const sizeOf = ({ example, topK = 0 }: RankRequest): number =>
      example.candidates.length > 0 ? usual : Math.min(MAX_POOL_SIZE, Math.max(usual, topK));
    const answers = new Map<RankRequest, Ranked>();
    for (const [minPoolSize, alike] of Map.groupBy(requests, sizeOf)) {
      (await this.#rank(alike, minPoolSize)).forEach((answer, index) => answers.set(alike[index], answer));
    }
    return requests.map((request) => answers.get(request)!);
  }

  async #rank(requests: readonly RankRequest[], minPoolSize: number): Promise<Ranked[]> {
    const { policy } = this;
    const groups = await policy.greedy(requests.map(({ example }) => example), { minPoolSize });
    const answers = groups.map((group) => answerOf(group, policy.config, policy.unknownItems(group.example)));
    const toComplete = requests.flatMap(({ topK }, index) => topK === undefined ? [] : { topK, index });
    const preferences = await policy.preferences(toComplete.map(({ index }) => groups[index]));
    toComplete.forEach(({ topK, index }, at) => {
      const options = { topK, preferences: preferences[at] };
      answers[index] = completeAnswer(answers[index], groups[index], policy, options);
    });
    return answers;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.owned.disposeAsync();
  }
}
