/** The encoder in int8 against ONNX Runtime on published int8 weights: the same texts and tokenizer, taking turns. */
import { availableParallelism } from "node:os";
import { join } from "node:path";
import { InferenceSession, Tensor } from "onnxruntime-node";
import { chunks, range } from "../base/lists.ts";
import { stopwatch } from "../base/stopwatch.ts";
import { openBackend } from "../compute/open.ts";
import { TextEncoder } from "../policy/nn/encoder/encoder.ts";
import type { Encode, EncoderInput, Encoding } from "../policy/nn/encoder/encoding.ts";
import type { EncoderFolder } from "../policy/nn/encoder/folder.ts";
import { loadPooling } from "../policy/nn/encoder/pooling.ts";
import { EncoderTokenizer } from "../policy/nn/encoder/tokenizer.ts";
import { cosine } from "../policy/pointer/features.ts";
import { fetchBlob } from "../storage/hub/blob.ts";
import { ModelCache } from "../storage/hub/cache.ts";
import { HubClient } from "../storage/hub/client.ts";
import { hubToken } from "../storage/hub/environment.ts";
import { median, type Report, summarize } from "./measure.ts";

const PEER = { id: "Xenova/all-MiniLM-L6-v2", file: "onnx/model_quantized.onnx" };
/** The fastest counts. */
const BATCH_SIZES = [1, 4, 16];
const ROUNDS = 3;
const MIN_COSINE = 0.99;

/** @param folder The model from which the peer's was quantised. */
export async function compareInt8(folder: EncoderFolder, inputs: readonly EncoderInput[]): Promise<Report> {
  await using backend = await openBackend({ backend: "cpu" });
  using exact = new TextEncoder(folder, backend);
  using rounded = new TextEncoder(folder, backend, Infinity, "int8");
  await using stack = new AsyncDisposableStack();
  const session = stack.adopt(
    await InferenceSession.create(await downloadPeer(), { intraOpNumThreads: availableParallelism() }),
    (session) => session.release(),
  );
  const expected = await exact.encode(inputs);
  const timed = async (encode: Encode): Promise<{ seconds: number; leastCosine: number }> => {
    const lap = stopwatch();
    const encodings = await encode(inputs);
    const seconds = lap();
    return {
      seconds,
      leastCosine: Math.min(...encodings.map(({ vector }, i) => cosine(vector, expected[i].vector))),
    };
  };

  // The first passes compile our graphs, and choose the peer's batch size.
  const { leastCosine } = await timed((inputs) => rounded.encode(inputs));
  if (!(leastCosine >= MIN_COSINE)) throw new Error(`In int8, a vector's cosine is only ${leastCosine}.`);
  const trials = await Array.fromAsync(BATCH_SIZES, async (batchSize) => {
    const encode = await peerEncoder(session, folder, batchSize);
    return { batchSize, encode, ...await timed(encode) };
  });
  const peer = trials.reduce((a, b) => a.seconds <= b.seconds ? a : b);

  const [ours, theirs]: number[][] = [[], []];
  for (const _ of range(ROUNDS)) {
    ours.push((await timed((inputs) => rounded.encode(inputs))).seconds);
    theirs.push((await timed(peer.encode)).seconds);
  }
  return {
    int8Speedup: median(theirs) / median(ours),
    int8: {
      fgrpo: { seconds: summarize(ours), leastCosine },
      onnxRuntime: { seconds: summarize(theirs), leastCosine: peer.leastCosine, batchSize: peer.batchSize },
    },
  };
}

/** Texts of like length share a batch, which is padded only to its longest. */
async function peerEncoder(
  session: InferenceSession,
  folder: EncoderFolder,
  batchSize: number,
): Promise<Encode> {
  const [tokenizer, pooling] = [await EncoderTokenizer.open(folder), await loadPooling(folder)];
  return async (inputs) => {
    const sequences = inputs.map((input, index) => ({
      index,
      ...tokenizer.tokenize(input, folder.maxTokens),
    }));
    const encodings = new Array<Encoding>(inputs.length);
    for (const batch of chunks(sequences.sort((a, b) => b.ids.length - a.ids.length), batchSize)) {
      const { length } = batch[0].ids;
      const padded = (valueOf: (id: number) => number): Tensor => {
        const values = new BigInt64Array(batch.length * length);
        batch.forEach(({ ids }, row) => values.set(ids.map((id) => BigInt(valueOf(id))), row * length));
        return new Tensor(values, [batch.length, length]);
      };
      const { last_hidden_state: { data } } = await session.run({
        input_ids: padded((id) => id),
        attention_mask: padded(() => 1),
        token_type_ids: padded(() => 0),
      });
      batch.forEach((sequence, row) =>
        encodings[sequence.index] = pooling(
          (data as Float32Array).subarray(row * length * folder.width),
          sequence,
        )
      );
    }
    return encodings;
  };
}

async function downloadPeer(): Promise<string> {
  const [hub, cache] = [new HubClient(PEER.id, await hubToken()), new ModelCache(PEER.id)];
  const commit = await hub.commitOf("main");
  const file = (await hub.files(commit)).get(PEER.file)!;
  using _lock = await cache.lock(file.checksum);
  await fetchBlob(hub, cache, commit, file);
  await cache.link(commit, PEER.file, file.checksum);
  return join(cache.snapshot(commit), PEER.file);
}
