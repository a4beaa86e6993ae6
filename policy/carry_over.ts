/** Starts a run from the model of an earlier one, as `model.start_from` or a comparison asks. */
import type { TensorSource } from "../storage/safetensors/file.ts";
import { FIRST_ITEM, SPARE_TOKENS } from "./item/catalogue.ts";
import { readModelFolder } from "./model_folder.ts";
import { EMBEDDINGS } from "./nn/parameters.ts";
import { generatedSource } from "./nn/sources.ts";
import type { Policy } from "./policy.ts";
import { openBaseModel } from "./spec.ts";

/** Gives `policy` the weights that an earlier stage of the same model saved in `dir`. */
export async function takeWeights(policy: Policy, dir: string): Promise<void> {
  const { spec, trained } = await readModelFolder(dir);
  // A language model that was trained whole is saved as a base model.
  await policy.loadWeights(trained ?? (await openBaseModel(spec)).tensors!, `The weights in ${dir}`);
}

/** Gives `policy` the earlier model's weights. @throws InputError if they are of another shape. */
export async function carryOver(policy: Policy, earlier: string): Promise<void> {
  const { spec, trained } = await readModelFolder(earlier);
  // A language model that was trained whole is itself the base of the new run.
  if (!trained) return;
  const source = spec.config.model.policy === "item"
    ? await withNewItems(policy, trained, spec.catalogue)
    : trained;
  await policy.loadWeights(source, `model.start_from: the weights in ${earlier}`);
}

/** The item model's embeddings follow its catalogue. Known items keep their rows, and new ones start fresh. */
async function withNewItems(
  policy: Policy,
  trained: TensorSource,
  items: readonly string[],
): Promise<TensorSource> {
  const { catalogue, config: { model: { width } } } = policy.spec;
  if (trained.shapes.get(EMBEDDINGS)?.[1] !== width) return trained;
  const [{ data: old }, embedding] = [
    await trained.read(EMBEDDINGS),
    await policy.trainable.read(EMBEDDINGS),
  ];
  const copy = (from: number, to: number, rows = 1): void =>
    embedding.set(old.subarray(from * width, (from + rows) * width), to * width);
  const rows = new Map(items.map((id, index) => [id, FIRST_ITEM + index]));
  copy(0, 0, FIRST_ITEM);
  catalogue.forEach((id, index) => rows.has(id) && copy(rows.get(id)!, FIRST_ITEM + index));
  copy(FIRST_ITEM + items.length, FIRST_ITEM + catalogue.length, SPARE_TOKENS);
  const shapes = new Map(trained.shapes).set(EMBEDDINGS, [embedding.length / width, width]);
  return generatedSource(
    shapes,
    async (name) => name === EMBEDDINGS ? embedding : (await trained.read(name)).data,
  );
}
