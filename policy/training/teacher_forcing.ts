import { chunks, range } from "../../base/lists.ts";
import type { DeviceTensor } from "../../compute/backend.ts";
import type { Config } from "../../configs/config.ts";
import type { Tape } from "../nn/autodiff/tape.ts";
import { columnsByToken } from "../nn/sampling/columns.ts";
import { MASKED } from "../nn/transformer/segment.ts";
import { type Sizes, sizesFor } from "../nn/transformer/sizes.ts";
import type { Dropout, Transformer } from "../nn/transformer/transformer.ts";
import type { Continuation, TrainingGroup } from "./training_group.ts";

/** One more pass through the layers costs about as much as this many tokens do. */
const PASS_COST_TOKENS = 96;

/** Small passes of a language model stay in a processor's cache, and can run side by side. */
export function microBatchTokens({ learner, model }: Config, prefersSmallBlocks: boolean): number {
  return learner.micro_batch_tokens ?? (prefersSmallBlocks && model.path !== undefined ? 512 : 4096);
}

/** The token that a row of a batch stands for; `undefined` on padding. */
export type Slot = { readonly continuation: Continuation; readonly position: number } | undefined;

/** Receives log-probabilities [slots]. To train on them, it runs a loss on `tape` and gives it back. */
export type Visitor = (
  tape: Tape,
  logProbs: DeviceTensor,
  slots: readonly Slot[],
) => Promise<DeviceTensor> | void;

export interface ForcingSettings {
  readonly temperature: number;
  readonly microBatchTokens: number;
  readonly dropout?: Dropout;
}

/**
 * Calls `visit` with the log-probabilities of all tokens, one micro-batch at a time. If `tape` takes gradients, they
 * flow from the losses that `visit` gives. A prompt is computed once in each direction, however many micro-batches
 * its continuations take.
 */
export async function teacherForce(
  tape: Tape,
  transformer: Transformer,
  groups: readonly TrainingGroup[],
  { temperature, microBatchTokens: limit, dropout }: ForcingSettings,
  visit: Visitor,
): Promise<void> {
  const { backend } = tape;
  const { head } = transformer;
  const sizes = sizesFor(backend);
  for (const batch of microBatches(groups, limit, sizes)) {
    using promptTape = tape.branch();
    const prompt = await transformer.prefill(promptTape, batch.map((group) => group.prompt));
    const columns = batch[0].shortlist &&
      await head.columns(promptTape, batch.map(({ shortlist }) => shortlist ?? []));
    const parts = backend.prefersFewShapes ? [batch] : byLength(batch, sizes);
    for (const layout of parts.flatMap((alike) => [...layouts(alike, limit, sizes)])) {
      using completionTape = promptTape.branch();
      const { hidden } = await transformer.forward(completionTape, layout.inputs, prompt, { dropout });
      const atOnce = Math.min(head.rowsAtOnce(tape), layout.slots.length);
      for (const rows of columns ? [undefined] : chunks(filledRows(layout.slots), atOnce)) {
        using _launch = backend.fuse?.();
        using headTape = completionTape.branch(Infinity);
        const length = backend.prefersFewShapes ? atOnce : sizes.tokens(rows?.length ?? 0);
        const padded = rows && Int32Array.from({ length }, (_, index) => rows[index] ?? 0);
        const slots = padded ? range(padded.length).map((index) => layout.slots[rows[index]]) : layout.slots;
        const queries = await head.queries(headTape, hidden, temperature, padded);
        const logProbs = columns
          ? await head.shortlistLogProbs(headTape, queries, {
            columns,
            ...shortlistRows(batch, slots, columns),
          })
          : await head.vocabularyLogProbs(headTape, queries, Int32Array.from(slots, tokenAt));
        await headTape.backward(await visit(headTape, logProbs, slots) ?? undefined);
      }
      await completionTape.backward();
    }
    await promptTape.backward();
  }
}

/** Groups of like length go together. A batch is filled up with empty groups to a size that is likely compiled. */
function microBatches(groups: readonly TrainingGroup[], limit: number, sizes: Sizes): TrainingGroup[][] {
  const batches: TrainingGroup[][] = [];
  for (const group of groups.toSorted((a, b) => a.prompt.length - b.prompt.length)) {
    const grown = [...batches.at(-1) ?? [], group];
    const { sequences, tokens } = extent(grown, sizes);
    const fits =
      sizes.count(grown.length) * (sizes.tokens(group.prompt.length - 1) + sequences * tokens) <= limit;
    if (grown.length > 1 && fits) batches.pop();
    batches.push(fits ? grown : [group]);
  }
  return batches.map((batch) =>
    range(sizes.count(batch.length)).map((index) => batch[index] ?? { ...batch[0], continuations: [] })
  );
}

function extent(groups: readonly TrainingGroup[], sizes: Sizes): { sequences: number; tokens: number } {
  let sequences = 0;
  let tokens = 0;
  for (const { continuations } of groups) {
    sequences = Math.max(sequences, continuations.length);
    for (const continuation of continuations) tokens = Math.max(tokens, continuation.tokens.length);
  }
  return { sequences, tokens: sizes.tokens(tokens) };
}

/** Continuations as a rectangle of inputs, and the token that each output predicts. */
interface Layout {
  readonly inputs: readonly Int32Array[];
  readonly slots: readonly Slot[];
}

/** Each group's continuations from `start` to `end`. */
function between(batch: readonly TrainingGroup[], start: number, end?: number): TrainingGroup[] {
  return batch.map((group) => ({ ...group, continuations: group.continuations.slice(start, end) }));
}

/** Free text varies in length. The longest go first, and apart, so that one that rambles does not pad all the others. */
function byLength(batch: readonly TrainingGroup[], sizes: Sizes): (readonly TrainingGroup[])[] {
  if (batch[0].shortlist) return [batch];
  const sorted = batch.map((group) => ({
    ...group,
    continuations: group.continuations.toSorted((a, b) => b.tokens.length - a.tokens.length),
  }));
  const whole = extent(sorted, sizes);
  const savings = range(whole.sequences).map((cut) => {
    const rest = extent(between(sorted, cut), sizes);
    return batch.length * rest.sequences * (whole.tokens - rest.tokens);
  });
  const best = Math.max(...savings);
  if (best < PASS_COST_TOKENS) return [sorted];
  const cut = savings.indexOf(best);
  return [between(sorted, 0, cut), between(sorted, cut)].flatMap((part) => byLength(part, sizes));
}

function* layouts(batch: readonly TrainingGroup[], limit: number, sizes: Sizes): Iterable<Layout> {
  const whole = extent(batch, sizes);
  const parts = Math.ceil(whole.sequences / Math.max(1, Math.floor(limit / (batch.length * whole.tokens))));
  const size = Math.ceil(whole.sequences / parts);
  for (let first = 0; first < whole.sequences; first += size) {
    const part = between(batch, first, first + size);
    const { sequences, tokens } = extent(part, sizes);
    const slots: Slot[] = new Array(part.length * sequences * tokens).fill(undefined);
    const inputs = range(part.length * sequences).map((row) => {
      const { prompt, continuations } = part[Math.floor(row / sequences)];
      const continuation: Continuation | undefined = continuations[row % sequences];
      const input = new Int32Array(tokens);
      continuation?.tokens.forEach((_, position) => {
        input[position] = position === 0 ? prompt[prompt.length - 1] : continuation.tokens[position - 1];
        slots[row * tokens + position] = { continuation, position };
      });
      return input;
    });
    yield { inputs, slots };
  }
}

function filledRows(slots: readonly Slot[]): number[] {
  return range(slots.length).filter((row) => slots[row]);
}

function tokenAt(slot: Slot): number {
  return slot?.continuation.tokens[slot.position] ?? 0;
}

function shortlistRows(
  batch: readonly TrainingGroup[],
  slots: readonly Slot[],
  columns: DeviceTensor,
): { bias: Float32Array; targets: Float32Array } {
  const length = columns.shape[1];
  const bias = new Float32Array(slots.length * length).fill(MASKED);
  const targets = new Float32Array(bias.length);
  slots.forEach((slot, row) => {
    if (!slot) return;
    const { shortlist = [] } = batch[Math.floor(row * batch.length / slots.length)];
    const { continuation, position } = slot;
    const own = [position * shortlist.length, (position + 1) * shortlist.length];
    if (continuation.bias) bias.set(continuation.bias.subarray(...own), row * length);
    if (continuation.targets) targets.set(continuation.targets.subarray(...own), row * length);
    else targets[row * length + columnsByToken(shortlist)(tokenAt(slot))] = 1;
  });
  return { bias, targets };
}
