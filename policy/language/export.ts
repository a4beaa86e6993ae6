import { join } from "node:path";
import { InputError } from "../../base/errors.ts";
import { writeJson } from "../../base/files.ts";
import type { LoraSettings } from "../../configs/schema/model.ts";
import type { Task } from "../../ranking/example.ts";
import { openingMessages, promptTemplate } from "../../ranking/prompts.ts";
import { type LazyTensor, lazyTensors, type TensorSource } from "../../storage/safetensors/file.ts";
import type { Dtype } from "../../storage/safetensors/numbers.ts";
import { kindOf } from "../kinds.ts";
import { readModelFolder } from "../model_folder.ts";
import { checkShapes } from "../nn/sources.ts";
import { adapterShapes } from "../nn/transformer/shapes.ts";
import { type Spec, writeManifest } from "../spec.ts";
import { openBase } from "./base_model.ts";
import { openAdapter, saveAdapter } from "./peft.ts";
import { saveModel } from "./save.ts";

export interface ExportOptions {
  /** Fold an adapter into its base model. */
  readonly merge?: boolean;
  /** How a whole model's weights are stored. Only F32, the default, keeps them exactly. */
  readonly dtype?: Dtype;
  /** Name an adapter's tensors for `AutoModelForCausalLM`, which leaves out a vision tower. */
  readonly textOnly?: boolean;
  readonly warn?: (message: string) => void;
}

const NEEDS_GRAMMAR =
  "This model was trained under the grammar, which keeps its answers well formed, within the pool and " +
  'within any limits. Other tools lack it, so they may write other answers. "fgrpo rank" and "fgrpo serve" apply it.';

/** Writes a trained model into the empty folder `out`, and says which kind it wrote. */
export async function exportModel(
  model: string,
  out: string,
  { merge = false, dtype, textOnly, warn }: ExportOptions = {},
): Promise<"adapter" | "model"> {
  const { spec, dir } = await readModelFolder(model);
  if (spec.kind !== "language") {
    const { title } = kindOf(spec);
    throw new InputError(
      `${model} is ${title}, which the Hugging Face tools do not know. Use it with "fgrpo rank".`,
    );
  }
  const [{ folder }, { config }] = [spec.base!, spec];
  const { architecture, tensors: base, fingerprint } = await openBase(spec.base!);
  const adapter = config.lora.rank > 0 ? await openAdapter(dir) : undefined;
  if (adapter) checkShapes(adapter.shapes, adapterShapes(architecture, config.lora), `${model} is damaged`);
  if (config.rollout.grammar) warn?.(NEEDS_GRAMMAR);
  if (adapter && !merge) {
    if (dtype) throw new InputError("--dtype is for a whole model. Add --merge, or leave it out.");
    await saveAdapter(folder, out, lazyTensors(adapter), config.lora, { textOnly });
    await writeUsage(out, { ...spec, base: { folder, fingerprint } });
    return "adapter";
  }
  await saveModel(folder, out, adapter ? mergedWeights(base, adapter, config.lora) : [], dtype ?? "F32");
  const withoutAdapter = { ...config, lora: { ...config.lora, rank: 0 } };
  await writeUsage(out, { ...spec, base: { folder: "." }, config: withoutAdapter });
  return "model";
}

/** Our manifest, so that `rank` opens the export too, and for other tools the prompts that the model was trained on. */
async function writeUsage(out: string, spec: Spec): Promise<void> {
  const { prompt: { names }, reward: { slate_cap, rank_cap } } = spec.config;
  const template = (task: Task): string =>
    promptTemplate(task, spec.config).replaceAll("{naming}", `${names}s`);
  const opening = {
    recommendation: openingMessages("recommendation", spec.config),
    evidence: openingMessages("evidence", spec.config),
  };
  await writeManifest(out, spec);
  await writeJson(join(out, "prompts.json"), {
    system: Object.values(opening).flat().find(({ role }) => role === "system")?.content,
    opening_messages: opening,
    names,
    recommendation: template("recommendation"),
    evidence: template("evidence"),
    slate_cap,
    rank_cap,
    needs_grammar: spec.config.rollout.grammar,
  });
}

/** Each adapted weight plus `alpha / rank` times B × A. */
function mergedWeights(
  base: TensorSource,
  adapter: TensorSource,
  { rank, alpha }: LoraSettings,
): LazyTensor[] {
  const factor = (name: string, which: "A" | "B"): string => name.replace(/weight$/, `lora_${which}.weight`);
  const adapted = lazyTensors(base).filter(({ name }) => adapter.shapes.has(factor(name, "A")));
  return adapted.map(({ name, shape, load }) => ({
    name,
    shape,
    async load(): Promise<Float32Array> {
      const weight = await load();
      const { data: a } = await adapter.read(factor(name, "A"));
      const { data: b } = await adapter.read(factor(name, "B"));
      const [outputs, inputs] = shape;
      // The small change is summed first, so that it is rounded against the large weight only once.
      const change = new Float64Array(inputs);
      for (let row = 0; row < outputs; row++, change.fill(0)) {
        for (let k = 0; k < rank; k++) {
          const scale = b[row * rank + k] * alpha / rank;
          for (let column = 0; column < inputs; column++) change[column] += scale * a[k * inputs + column];
        }
        for (let column = 0; column < inputs; column++) weight[row * inputs + column] += change[column];
      }
      return weight;
    },
  }));
}
