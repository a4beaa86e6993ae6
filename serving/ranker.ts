import { type BackendOptions, openBackend } from "../compute/open.ts";
import { loadPolicy } from "../policy/open.ts";
import type { Policy } from "../policy/policy.ts";
import type { Example } from "../ranking/example.ts";
import { answerOf, completeAnswer, type Ranked } from "./answer.ts";
import type { RankRequest } from "./request.ts";

/** What a client may want to know of a model. */
export interface ModelInfo {
  /** The item model reads only histories; the pointer policy and a language model read queries. */
  readonly kind: "item" | "language" | "pointer";
  readonly slateCap: number;
  readonly rankCap: number;
  readonly backend: string;
  readonly device: string;
  /** How many examples it decodes at once. */
  readonly batchSize: number;
}

/** A trained model that ranks in this thread. Calls must not overlap. */
export class LocalRanker implements AsyncDisposable {
  readonly #knownItems?: ReadonlySet<string>;

  private constructor(private readonly policy: Policy, private readonly owned: AsyncDisposableStack) {
    if (kindOf(policy) === "item") this.#knownItems = new Set(policy.spec.catalogue);
  }

  /** Opens a run's `model/`, or a Hugging Face folder. */
  static async load(dir: string, options: BackendOptions): Promise<LocalRanker> {
    await using stack = new AsyncDisposableStack();
    const backend = stack.use(await openBackend(options));
    return new LocalRanker(stack.use(await loadPolicy(dir, backend)), stack.move());
  }

  get info(): ModelInfo {
    const { backend, config: { reward } } = this.policy;
    return {
      kind: kindOf(this.policy),
      slateCap: reward.slate_cap,
      rankCap: reward.rank_cap,
      backend: backend.name,
      device: backend.device,
      batchSize: this.policy.batchSize,
    };
  }

  /** @throws InputError naming an example that the model cannot take. */
  async rank(requests: readonly RankRequest[]): Promise<Ranked[]> {
    const { policy } = this;
    const groups = await policy.greedy(requests.map(({ example }) => example));
    const answers = groups.map((group) => answerOf(group, policy.config, this.#countUnknown(group.example)));
    const toComplete = requests.flatMap(({ topK }, index) => topK === undefined ? [] : { topK, index });
    const preferences = await policy.preferences(toComplete.map(({ index }) => groups[index]));
    toComplete.forEach(({ topK, index }, at) => {
      const options = { topK, preferences: preferences[at] };
      answers[index] = completeAnswer(answers[index], groups[index], policy.config, options);
    });
    return answers;
  }

  #countUnknown({ history, candidates }: Example): number {
    if (!this.#knownItems) return 0;
    return new Set([...history, ...candidates.map(({ id }) => id)]).difference(this.#knownItems).size;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.owned.disposeAsync();
  }
}

function kindOf({ config, spec }: Policy): ModelInfo["kind"] {
  if (config.model.policy === "pointer") return "pointer";
  return spec.folder === undefined ? "item" : "language";
}
