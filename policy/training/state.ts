import { mkdir } from "node:fs/promises";
import { join } from "node:path";
import { z } from "zod";
import { writeJson } from "../../base/files.ts";
import { stamp } from "../../base/formats.ts";
import { openSafetensors, writeSafetensors } from "../../storage/safetensors/file.ts";
import { readStored } from "../../storage/stored.ts";
import type { Model } from "../nn/model.ts";
import { Parameters } from "../nn/parameters.ts";
import { checkShapes } from "../nn/sources.ts";
import { AdamW } from "./adamw.ts";

const MANIFEST = "trainer.json";

const manifestSchema = z.object({ optimizer_steps: z.int(), has_reference: z.boolean() });

/** The optimizer's state, and the reference weights if the stage has them. */
export class StageState implements Disposable {
  /** @param reference The trainable weights at the start of the stage, if its loss needs them. */
  constructor(readonly optimizer: AdamW, readonly reference?: Parameters) {}

  /** Writes this and the model's weights. Tensors are whole and in 32 bits, so any back end can take them up. */
  async save(dir: string, model: Model): Promise<void> {
    const { optimizer: { mean, square, steps }, reference } = this;
    await mkdir(dir, { recursive: true });
    for (const [name, parameters] of Object.entries({ weights: model.trainable, mean, square, reference })) {
      if (parameters) await writeSafetensors(join(dir, `${name}.safetensors`), parameters.lazy());
    }
    await writeJson(join(dir, MANIFEST), {
      ...stamp("trainer"),
      optimizer_steps: steps,
      has_reference: reference !== undefined,
    });
  }

  /** The reverse of {@link save}. On an error, the model is as it was. */
  static async load(dir: string, model: Model): Promise<StageState> {
    const manifest = manifestSchema.parse(await readStored("trainer", join(dir, MANIFEST)));
    const { backend, shapes } = model.trainable;
    using stack = new DisposableStack();
    const read = async (name: string): Promise<Parameters> => {
      const path = join(dir, `${name}.safetensors`);
      const source = await openSafetensors([path]);
      checkShapes(source.shapes, shapes, `${path} cannot be this model's`);
      return stack.use(await Parameters.load(backend, shapes, source));
    };
    const optimizer = new AdamW(await read("mean"), await read("square"), manifest.optimizer_steps);
    const state = new StageState(optimizer, manifest.has_reference ? await read("reference") : undefined);
    const weights = join(dir, "weights.safetensors");
    await model.loadWeights(await openSafetensors([weights]), weights);
    stack.move();
    return state;
  }

  [Symbol.dispose](): void {
    this.optimizer[Symbol.dispose]();
    this.reference?.[Symbol.dispose]();
  }
}
