/** A saved recommender, and a log that is read for it. Nothing here loads TensorFlow.js. */
import { join } from "node:path";
import { InputError } from "../../../base/errors.ts";
import { logReadingSchema } from "../../../data/manifest.ts";
import { WHOLE_HISTORY } from "../../../data/settings.ts";
import { type LogFlags, readUserLog, type UserLog } from "../../../data/user_log.ts";
import { kindOf } from "../../kinds.ts";
import { readModelFolder } from "../../model_folder.ts";
import type { SavedModel } from "../../spec.ts";
import type { ItemCatalogue } from "./catalogue.ts";
import { RECOMMENDER, RecommenderFolder } from "./files.ts";
import { recommender } from "./kind.ts";
import type { RecommenderSpec } from "./spec.ts";

export interface ModelLog {
  readonly model: SavedModel<RecommenderSpec>;
  readonly catalogue: ItemCatalogue;
  readonly log: UserLog;
}

/**
 * Reads the log at `path` as `prepare` read the one that the model in `place` learned from.
 * @throws InputError if the model is no recommender, or the log is not its own.
 */
export async function readModelLog(place: string, path: string, flags?: LogFlags): Promise<ModelLog> {
  const model = await readModelFolder(place) as SavedModel<RecommenderSpec>;
  const { spec } = model;
  if (spec.kind !== recommender.name) {
    throw new InputError(`${place} holds ${kindOf(spec).title}, but only ${recommender.title} takes a log.`);
  }
  const catalogue = await new RecommenderFolder(join(model.dir, RECOMMENDER)).readItems();
  const { repeats, max_history } = spec.config.model;
  const reading = spec.log ?? logReadingSchema.parse({
    kind: "interactions",
    settings: { keepRepeats: repeats, maxHistory: repeats ? WHOLE_HISTORY : max_history },
  });
  return { model, catalogue, log: await readUserLog(path, reading, { known: catalogue.items, flags }) };
}
