import { type BackendOptions, openBackend } from "../compute/open.ts";
import { loadPolicy } from "../policy/open.ts";
import type { Policy } from "../policy/policy.ts";
import type { Example } from "../ranking/example.ts";
import { repair } from "../ranking/repair.ts";

/** A model's answer to one example. It is always valid: distinct ids of the pool, within the model's caps. */
export interface Ranked {
  readonly id: string;
  readonly slate: string[];
  /** Part of the slate, best first. */
  readonly ranking: string[];
  /** Whether this differs from what the model wrote. */
  readonly repaired: boolean;
  /** Whether the model named no candidate at all, so that this is merely the start of the pool. */
  readonly filled: boolean;
  /** How many items of the history and the pool the item model does not know. 0 for a language model. */
  readonly unknownItems: number;
  /** What the model wrote. */
  readonly completion: string;
}

/** What a client may want to know of a model. */
export interface ModelInfo {
  /** The item model reads only histories; a language model reads queries too. */
  readonly kind: "item" | "language";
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
    if (policy.spec.folder === undefined) this.#knownItems = new Set(policy.spec.catalogue);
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
      kind: this.#knownItems ? "item" : "language",
      slateCap: reward.slate_cap,
      rankCap: reward.rank_cap,
      backend: backend.name,
      device: backend.device,
      batchSize: this.policy.batchSize,
    };
  }

  /** @throws InputError naming an example that the model cannot take. */
  async rank(examples: readonly Example[]): Promise<Ranked[]> {
    const { reward, prompt } = this.policy.config;
    return (await this.policy.greedy(examples)).map(({ example, completions: [{ answer, text }] }) => ({
      id: example.id,
      ...repair(answer, example, reward, prompt.format),
      filled: ![...answer.slate ?? [], ...answer.rank ?? []].some(({ inPool }) => inPool),
      unknownItems: this.#countUnknown(example),
      completion: text,
    }));
  }

  #countUnknown({ history, candidates }: Example): number {
    if (!this.#knownItems) return 0;
    return new Set([...history, ...candidates.map(({ id }) => id)]).difference(this.#knownItems).size;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.owned.disposeAsync();
  }
}
