import type { DeviceTensor } from "../../compute/backend.ts";
import type { Operation } from "../autodiff/operation.ts";
import type { Pass } from "../autodiff/pass.ts";
import type { Transformer } from "../transformer/transformer.ts";
import type { Continuation, Lesson } from "./lesson.ts";
import { force, type ForcingSettings, type Slot } from "./teacher_forcing.ts";

/** A loss over lessons. */
export interface Objective<Settings> {
  readonly lessons: readonly Lesson[];
  readonly forcing: ForcingSettings;
  /** Takes `logProbs` and the continuations' terms. Gives the scalar `loss`, and any others worth reporting. */
  readonly loss: Operation<Settings>;
  readonly settings: Settings;
}

/** The total of each of the loss's outputs. If `pass` takes gradients, it gains those of the loss. */
export async function measure<Settings>(
  pass: Pass,
  transformer: Transformer,
  { lessons, forcing, loss, settings }: Objective<Settings>,
): Promise<Partial<Record<string, number>>> {
  // Values are read at the end, so that the back end can work on several micro-batches at once.
  using results = pass.branch();
  const terms: [string, DeviceTensor][] = [];
  await force(pass, transformer, lessons, forcing, async (pass, logProbs, slots) => {
    const inputs: Record<string, DeviceTensor> = { logProbs };
    for (const name in lessons[0].continuations[0].terms) {
      const values = new Float32Array(slots.length);
      slots.forEach((slot, row) => values[row] = slot?.continuation.terms[name][slot.position] ?? 0);
      inputs[name] = pass.constant(values, [slots.length]);
    }
    const outputs = await pass.run(loss, inputs, settings);
    for (const name in outputs) terms.push([name, results.adopt(outputs[name], pass)]);
    return outputs.loss;
  });
  const totals: Partial<Record<string, number>> = {};
  for (const [name, term] of terms) {
    totals[name] = (totals[name] ?? 0) + (await pass.backend.download(term))[0];
  }
  return totals;
}

/** The log-probability of each token, by lesson and continuation. */
export async function logProbsOf(
  pass: Pass,
  transformer: Transformer,
  lessons: readonly Lesson[],
  forcing: ForcingSettings,
): Promise<Float32Array[][]> {
  const found = new Map<Continuation, Float32Array>();
  const valuesOf = (continuation: Continuation): Float32Array => {
    const values = found.get(continuation) ?? new Float32Array(continuation.tokens.length);
    found.set(continuation, values);
    return values;
  };
  using results = pass.branch();
  const batches: { logProbs: DeviceTensor; slots: readonly Slot[] }[] = [];
  await force(pass, transformer, lessons, forcing, (pass, logProbs, slots) => {
    batches.push({ logProbs: results.adopt(logProbs, pass), slots });
    return Promise.resolve();
  });
  for (const { logProbs, slots } of batches) {
    (await pass.backend.download(logProbs)).forEach((value, row) => {
      const slot = slots[row];
      if (slot) valuesOf(slot.continuation)[slot.position] = value;
    });
  }
  return lessons.map(({ continuations }) => continuations.map(valuesOf));
}
