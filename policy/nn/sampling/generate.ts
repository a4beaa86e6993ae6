import { range } from "../../../base/lists.ts";
import type { Backend, DeviceTensor } from "../../../compute/backend.ts";
import { Tape } from "../autodiff/tape.ts";
import { sizesFor } from "../transformer/sizes.ts";
import type { Transformer } from "../transformer/transformer.ts";
import { Decoder } from "./decoder.ts";
import type { Sampler } from "./draw.ts";
import { type DecodingSettings, type Generated, type Prompted, Sequence, shortlistOf } from "./sequence.ts";

/** The prompt is completed once for each sampler. All requests of a batch have equally many. */
export interface Request extends Prompted {
  readonly samplers: readonly Sampler[];
}

export interface GenerateSettings extends DecodingSettings {
  /** Whether finished sequences leave the batch. Each new size is compiled, which pays only for a large model. */
  readonly shrinksBatch?: boolean;
}

type Group = readonly Sequence<Sampler>[];

/** Completes all requests as one batch, with each prompt computed once. Tokens are drawn in main memory. */
export async function generate(
  backend: Backend,
  transformer: Transformer,
  requests: readonly Request[],
  settings: GenerateSettings,
): Promise<(readonly Generated[])[]> {
  const padded = range(sizesFor(backend).count(requests.length)).map((index) =>
    requests[index] ?? requests[0]
  );
  const all: Group[] = padded.map((request, index) =>
    request.samplers.map((sample) => new Sequence(request, sample, settings, index >= requests.length))
  );
  const { head } = transformer;
  using tape = new Tape(backend);
  const decoder = await Decoder.start(tape, transformer, padded.map(({ prompt }) => prompt));
  const columnsOf = async (groups: readonly Group[]): Promise<DeviceTensor | undefined> =>
    padded[0].grammar &&
    await head.columns(tape, groups.map(([{ request }]) => request.grammar?.alphabet ?? []));
  let [groups, sequences, columns] = [all, all.flat(), await columnsOf(all)];

  while (sequences.some((sequence) => !sequence.done)) {
    // Tokens that no completion has a choice in need no logits, and go in with the next pass.
    if (!sequences.some(({ hasChoice }) => hasChoice)) {
      for (const sequence of sequences) sequence.add(sequence.forced ?? 0, 0);
      continue;
    }
    const smaller = settings.shrinksBatch && halved(groups);
    if (smaller) {
      await decoder.keep(
        smaller.map(([member]) => groups.findIndex((group) => group.includes(member))),
        smaller.flat().map((sequence) => sequences.indexOf(sequence)),
      );
      [groups, sequences, columns] = [smaller, smaller.flat(), await columnsOf(smaller)];
    }
    using step = tape.branch();
    const unfed = sequences.map((sequence) => sequence.unfed.splice(0));
    const hidden = await decoder.feed(step, unfed);
    const lastRows = unfed[0].length > 1
      ? Int32Array.from(unfed, ({ length }, i) => (i + 1) * length - 1)
      : undefined;
    const queries = await head.queries(step, hidden, settings.temperature, lastRows);
    const probabilities = await backend.download(
      await head.probabilities(step, queries, columns && shortlistOf(sequences, columns)),
    );
    const length = probabilities.length / sequences.length;
    sequences.forEach((sequence, row) => {
      const own = probabilities.subarray(row * length, (row + 1) * length);
      const column = sequence.done ? 0 : sequence.draw(own);
      sequence.addDrawn(column, own[column]);
    });
  }
  return all.slice(0, requests.length);
}

/** The unfinished sequences, in groups of one size, if they fit in half of the batch. */
function halved(groups: readonly Group[]): Group[] | undefined {
  const unfinished = (group: Group): number => group.filter(({ done }) => !done).length;
  const live = groups.filter(unfinished);
  const size = Math.max(...live.map(unfinished));
  if (2 * live.length * size > groups.length * groups[0].length) return undefined;
  return live.map((group) => group.toSorted((a, b) => Number(a.done) - Number(b.done)).slice(0, size));
}
