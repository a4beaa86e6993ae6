import { type BackendOptions, openBackend } from "../compute/open.ts";
import { Policy } from "../policy/policy.ts";
import type { Example } from "../ranking/example.ts";
import { repair } from "../ranking/repair.ts";

/** A model's answer to one example. It is always valid: distinct ids of the pool, within the model's caps. */
export interface Ranked {
  readonly id: string;
  readonly slate: string[];
  /** Part of the slate, best first. */
  readonly ranking: string[];
  /** Whether what the model wrote had to be mended or filled in. */
  readonly repaired: boolean;
  /** What the model wrote. */
  readonly completion: string;
}

/** A trained model that ranks in this thread. Calls must not overlap. */
export class LocalRanker implements AsyncDisposable {
  private constructor(private readonly policy: Policy, private readonly owned: AsyncDisposableStack) {}

  /** Opens a run's `model/`, or a Hugging Face folder. */
  static async load(dir: string, options: BackendOptions): Promise<LocalRanker> {
    await using stack = new AsyncDisposableStack();
    const backend = stack.use(await openBackend(options));
    return new LocalRanker(stack.use(await Policy.load(dir, backend)), stack.move());
  }

  /** @throws InputError naming the example, if the model cannot take it. */
  check(example: Example): void {
    this.policy.codec.check(example);
  }

  async rank(examples: readonly Example[]): Promise<Ranked[]> {
    const { reward, prompt } = this.policy.config;
    return (await this.policy.greedy(examples)).map(({ example, completions: [{ answer, text }] }) => ({
      id: example.id,
      ...repair(answer, example, reward, prompt.format),
      completion: text,
    }));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.owned.disposeAsync();
  }
}
