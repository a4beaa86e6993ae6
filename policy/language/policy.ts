import { Random } from "../../base/random.ts";
import type { Backend } from "../../compute/backend.ts";
import type { Example } from "../../ranking/example.ts";
import type { OpenOptions } from "../kind.ts";
import { Parameters } from "../nn/parameters.ts";
import { checkShapes, initialWeights } from "../nn/sources.ts";
import { adapterShapes, weightShapes } from "../nn/transformer/shapes.ts";
import type { Base, SavedModel, Spec } from "../spec.ts";
import type { Loss, StageLosses, SupervisedOptions } from "../training/stage_losses.ts";
import { TransformerLosses } from "../training/transformer_losses.ts";
import { GREEDY_BATCH, TransformerPolicy } from "../transformer_policy.ts";
import { openBase, type Pretrained } from "./base_model.ts";
import { openAdapter, saveAdapter } from "./peft.ts";
import { nextLineGroups } from "./pretraining.ts";
import { copyFiles, saveModel } from "./save.ts";

export class LanguagePolicy extends TransformerPolicy<Spec, Pretrained> {
  readonly batchSize = GREEDY_BATCH.language;
  override readonly isLarge: boolean = this.config.lora.rank === 0;
  protected readonly writesText = true;

  static async open(
    spec: Spec,
    backend: Backend,
    { saved, training = true }: OpenOptions = {},
  ): Promise<LanguagePolicy> {
    const { lora, seed } = spec.config;
    const model = await openBase(spec.base!);
    const whole = weightShapes(model.architecture);
    if (lora.rank === 0 && !saved) {
      const keep16 = !training && backend.bfloat16 !== undefined;
      const weights = await Parameters.load(backend, whole, model.tensors, { keep16 });
      return new LanguagePolicy(spec, model, weights);
    }
    const shapes = lora.rank > 0 ? adapterShapes(model.architecture, lora) : new Map();
    const source = saved && lora.rank > 0 ? await openAdapter(saved.dir) : initialWeights(shapes, seed);
    checkShapes(source.shapes, shapes, `${saved?.place} does not match its settings`);

    using stack = new DisposableStack();
    const adapter = stack.use(await Parameters.load(backend, shapes, source));
    const frozen = stack.use(await Parameters.load(backend, whole, model.tensors, { keep16: true }));
    const policy = new LanguagePolicy(spec, model, adapter, frozen);
    stack.move();
    return policy;
  }

  losses(): StageLosses {
    return new LanguageLosses(this);
  }

  async load({ spec: { config, base }, dir, place }: SavedModel): Promise<void> {
    const isWhole = config.lora.rank === 0;
    // A run that starts from a whole model has that model as its base.
    if (isWhole && base?.folder === this.spec.base?.folder) return;
    const weights = isWhole ? (await openBase(base!)).tensors : await openAdapter(dir);
    await this.loadWeights(weights, `The weights in ${place}`);
  }

  /** A whole Hugging Face folder or, with LoRA, a PEFT adapter. */
  protected async write(dir: string): Promise<Base> {
    const [{ folder }, { lora }] = [this.spec.base!, this.config];
    if (lora.rank === 0) {
      await saveModel(folder, dir, this.trainable.lazy(), "F32");
      return { folder: "." };
    }
    await saveAdapter(folder, dir, this.trainable.lazy(), lora, { textOnly: true });
    await copyFiles(folder, dir, ["config.json"]);
    return { folder, fingerprint: this.decoder.fingerprint };
  }
}

class LanguageLosses extends TransformerLosses<LanguagePolicy> {
  pretrain(examples: readonly Example[], { seed }: SupervisedOptions): Loss {
    const { decoder, config } = this.policy;
    return this.supervised(nextLineGroups(decoder.language, config, examples, new Random(seed)));
  }
}
