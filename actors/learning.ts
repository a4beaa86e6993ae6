import { create } from "@bufbuild/protobuf";
import { stopwatch } from "../base/stopwatch.ts";
import type { ScoredGroup } from "../policy/group.ts";
import type { Policy } from "../policy/policy.ts";
import type { Stage, Trainer, Update } from "../policy/trainer.ts";
import {
  type LearnerState,
  LearnerStateSchema,
  type StepReply,
  StepReplySchema,
  type StepRequest,
} from "../proto/learner_pb.ts";
import type { Weights } from "../proto/rollout_pb.ts";
import type { Example } from "../ranking/example.ts";
import { decodeExample, decodeGroup } from "./messages.ts";
import type { WeightShelf } from "./weight_shelf.ts";

interface StepId {
  readonly stage: string;
  readonly step: number;
}

/** The training that a learner has done. It takes each step exactly once, in order. Calls must not overlap. */
export class Learning {
  readonly #policy: Policy;
  readonly #trainer: Trainer;
  readonly #shelf: WeightShelf;
  #last: StepId = { stage: "", step: 0 };
  #lastReply?: StepReply;

  constructor(policy: Policy, trainer: Trainer, shelf: WeightShelf) {
    this.#policy = policy;
    this.#trainer = trainer;
    this.#shelf = shelf;
  }

  get state(): LearnerState {
    return create(LearnerStateSchema, { published: this.#shelf.published });
  }

  async begin(stage: Stage, from?: Weights): Promise<void> {
    if (from) await this.#policy.importWeights(await this.#shelf.read(from));
    await this.#trainer.begin(stage);
    await this.#reach({ stage, step: 0 });
  }

  async step(request: StepRequest): Promise<StepReply> {
    const { stage, step } = request.id ?? { stage: "", step: 0 };
    const last = this.#last;
    if (stage === last.stage && step === last.step && this.#lastReply) return this.#lastReply;
    if (stage !== last.stage || step !== last.step + 1) {
      throw new Error(`${stage} step ${step} cannot follow ${last.stage} step ${last.step}.`);
    }
    const lap = stopwatch();
    const update = await this.#learn(stage, request);
    const learnSeconds = lap();
    await this.#reach({ stage, step });
    this.#lastReply = create(StepReplySchema, {
      ...update,
      learnSeconds,
      publishSeconds: lap(),
      state: this.state,
    });
    return this.#lastReply;
  }

  validationLoss(examples: readonly Example[], seed: number): Promise<number> {
    return this.#trainer.validationLoss(this.#last.stage as Stage, examples, seed);
  }

  async keep(): Promise<Weights> {
    const version = this.#last.stage === "rl" ? this.#last.step : 0;
    return await this.#shelf.keep(version, await this.#policy.exportWeights());
  }

  async save(dir: string): Promise<void> {
    await this.#trainer.saveState(dir);
    await this.#shelf.saveStale(dir);
  }

  async load(dir: string, last: StepId): Promise<void> {
    await this.#trainer.loadState(dir);
    await this.#shelf.publishStale(dir);
    await this.#reach(last);
  }

  #learn(stage: string, { examples: encoded, groups, seed, learningRate }: StepRequest): Promise<Update> {
    const examples = encoded.map(decodeExample);
    if (stage === "pretrain") return this.#trainer.pretrain(examples, { seed, learningRate });
    if (stage === "warm-start") return this.#trainer.warmStart(examples, { seed, learningRate });
    const scored = groups.map(({ group, slateAdvantages, rankAdvantages }, index): ScoredGroup => ({
      ...decodeGroup(group, examples[index]),
      advantages: slateAdvantages.map((slate, completion) => ({ slate, rank: rankAdvantages[completion] })),
    }));
    return this.#trainer.reinforce(scored, { learningRate });
  }

  async #reach(id: StepId): Promise<void> {
    this.#last = id;
    this.#lastReply = undefined;
    if (id.stage === "rl") await this.#shelf.publish(id.step, await this.#policy.exportWeights());
  }
}
