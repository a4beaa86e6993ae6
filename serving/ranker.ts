import { InputError } from "../base/errors.ts";
import { mapBatches } from "../base/lists.ts";
import { nextPowerOfTwo } from "../base/math.ts";
import { type BackendOptions, openBackend } from "../compute/open.ts";
import type { Stock } from "../policy/kind.ts";
import { loadPolicy } from "../policy/model_folder.ts";
import type { PointerSpec } from "../policy/pointer/spec.ts";
import type { Policy } from "../policy/policy.ts";
import { type Example, MAX_POOL_SIZE } from "../ranking/example.ts";
import { answerOf, completeAnswer, emptyAnswer, type Ranked } from "./answer.ts";
import { parseRequest, type RankRequest, type RequestRules } from "./request.ts";

/** A batch's memory grows with its candidates, so large pools go a few at a time. */
const MAX_BATCH_CANDIDATES = 4096;

/** What a client may want to know of a model. */
export interface ModelInfo extends RequestRules {
  /** Its `model.policy`. */
  readonly kind: string;
  readonly slateCap: number;
  readonly rankCap: number;
  readonly backend: string;
  readonly device: string;
  /** How many examples it decodes at once. */
  readonly batchSize: number;
  /** Of a served model: its folder with links resolved, a hash of its files, and when it was loaded. */
  readonly path?: string;
  readonly fingerprint?: string;
  readonly loadedAt?: string;
}

/** A trained model that ranks in this thread. Calls must not overlap. */
export class LocalRanker implements AsyncDisposable {
  private constructor(private readonly policy: Policy, private readonly owned: AsyncDisposableStack) {}

  /** Opens a run's `model/`, or a Hugging Face folder. */
  static async load(dir: string, options: BackendOptions, stock?: Stock): Promise<LocalRanker> {
    await using stack = new AsyncDisposableStack();
    const backend = stack.use(await openBackend(options));
    return new LocalRanker(stack.use(await loadPolicy(dir, backend, stock)), stack.move());
  }

  get info(): ModelInfo {
    const { backend, retrieves, config: { model, reward } } = this.policy;
    const { fields = [] }: Partial<PointerSpec> = this.policy.spec;
    return {
      kind: model.policy,
      retrieves,
      fields: fields.filter(({ of }) => of === "example").map(({ name }) => name),
      slateCap: reward.slate_cap,
      rankCap: reward.rank_cap,
      backend: backend.name,
      device: backend.device,
      batchSize: this.policy.batchSize,
    };
  }

  /** @throws InputError naming an example that the model cannot take. */
  async rank(requests: readonly RankRequest[]): Promise<Ranked[]> {
    const answers = new Map<RankRequest, Ranked>();
    const rankAll = async (alike: readonly RankRequest[], poolSize: number): Promise<void> => {
      const batchSize = Math.floor(MAX_BATCH_CANDIDATES / poolSize);
      const ranked = await mapBatches(alike, batchSize, (batch) => this.#rank(batch, poolSize));
      ranked.forEach((answer, index) => answers.set(alike[index], answer));
    };
    // An answer must not depend on the requests that share its batch, so pools of each size are retrieved apart.
    for (const [poolSize, alike] of Map.groupBy(requests, (one) => this.#poolSize(one))) {
      await rankAll(alike, poolSize);
    }
    const short = requests.filter((request) => this.#needsLargerPool(request, answers.get(request)!));
    await rankAll(short, MAX_POOL_SIZE);
    return requests.map((request) => answers.get(request)!);
  }

  /** A pointer policy reads its encoder's weights only when it first needs them. This makes it do so now. */
  async warmUp(): Promise<void> {
    const { kind, retrieves } = this.info;
    if (kind !== "pointer") return;
    const task = retrieves ? { history: [] } : { query: "Ready?" };
    const request = { ...task, candidates: ["an item of no catalogue"], limits: {} };
    await this.rank([parseRequest(request, this.info)]);
  }

  /** The size of the pool to retrieve, or a bound on that of the given one. */
  #poolSize({ example: { candidates }, topK = 0 }: RankRequest): number {
    const needed = candidates.length > 0 ? nextPowerOfTwo(candidates.length) : topK;
    return Math.min(MAX_POOL_SIZE, Math.max(this.policy.config.model.pool_size, needed));
  }

  /** Whether a limit on each category cut the top K short, perhaps only since the retrieved pool had few categories. */
  #needsLargerPool(request: RankRequest, { ranking }: Ranked): boolean {
    const { example: { candidates, limits: { each, total } = this.policy.config.limits }, topK = 0 } =
      request;
    const isCut = ranking.length < topK && Object.keys(each).length > 0 && Object.keys(total).length === 0;
    return isCut && candidates.length === 0 && this.#poolSize(request) < MAX_POOL_SIZE;
  }

  async #rank(requests: readonly RankRequest[], poolSize: number): Promise<Ranked[]> {
    const pools = await this.policy.pools(requests.map(({ example }) => example), poolSize);
    requests.forEach((request, index) => checkTop(request, pools[index]));
    const pooled = requests.map((request, index) => ({ ...request, example: pools[index] }));
    const answerable = pooled.filter(({ example }) => example.candidates.length > 0);
    const answers = await this.#decode(answerable);
    return pooled.map((request) => answers[answerable.indexOf(request)] ?? emptyAnswer(request, this.policy));
  }

  async #decode(requests: readonly RankRequest[]): Promise<Ranked[]> {
    const { policy } = this;
    const groups = await policy.greedy(requests.map(({ example }) => example));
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

/** A retrieved pool has a limit, beyond which a ranking would be short although the catalogue has more. */
function checkTop({ example, topK = 0 }: RankRequest, { candidates }: Example): void {
  if (example.candidates.length > 0 || topK <= MAX_POOL_SIZE || candidates.length < MAX_POOL_SIZE) return;
  throw new InputError(`The top ${topK} cannot be ranked from the catalogue: the limit is ${MAX_POOL_SIZE}.`);
}
