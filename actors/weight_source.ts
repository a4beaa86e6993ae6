import { setTimeout } from "node:timers";
import { messageOf } from "../base/errors.ts";
import { range } from "../base/lists.ts";
import type { Model } from "../policy/nn/model.ts";
import type { Parameters } from "../policy/nn/parameters.ts";
import { Learner } from "../proto/learner_pb.ts";
import type { Weights } from "../proto/rollout_pb.ts";
import type { Receiver } from "../runtime/broadcast/versioned_blob.ts";
import { Checksum } from "../runtime/checksum.ts";
import { actorContext } from "../runtime/context.ts";
import { connectGrpc } from "../runtime/grpc/client.ts";
import { bytesOf } from "../storage/safetensors/numbers.ts";
import { type Credentials, weightsTopic } from "./setup.ts";
import { applyDelta, bfloat16File, splitDeltas } from "./weight_delta.ts";

/** The weights did not arrive whole. Asking again may work. */
export class TransferError extends Error {
  override name = "TransferError";
}

export interface PullOptions extends Credentials {
  /** The learner's gRPC address. */
  readonly address: string;
  /** How long the learner may send nothing. */
  readonly idleTimeoutMs: number;
}

/** Keeps a model at the exact weights that are asked for. Make it inside an actor. */
export class WeightSource {
  readonly #receivers: ReadonlyMap<string, Receiver>;
  /** Unset while the model's weights are not known to be any version's. */
  #loaded?: Weights;

  constructor(maxStaleness: number) {
    const topics = range(maxStaleness + 1).map((version) => weightsTopic(version, maxStaleness));
    this.#receivers = new Map(topics.map((topic) => [topic, actorContext().subscribe(topic)]));
  }

  /**
   * Uses the weights' broadcast. Pulls them from the learner if that was missed, or is a delta from other weights.
   * @returns whether the model's weights changed.
   * @throws TransferError
   */
  async load(model: Model, weights: Weights, learner: PullOptions): Promise<boolean> {
    const before = this.#loaded;
    if (weights.version === before?.version && weights.checksum === before.checksum) return false;
    this.#loaded = undefined;
    const received = await this.#receivers.get(weights.topic)?.take(weights.version);
    const isDelta = received && before && weights.deltaFrom === before.checksum;
    const isPatched = isDelta && await patch(model.trainable, received.bytes) === weights.checksum;
    if (isDelta && !isPatched) {
      console.error(
        `warning: weights version ${weights.version} had a wrong checksum after its delta. Pulling all of it.`,
      );
    }
    if (!isPatched) {
      await model.importWeights(
        received?.checksum === weights.checksum ? received.bytes : pullWeights(weights, learner),
      );
    }
    this.#loaded = weights;
    return true;
  }
}

/** Applies a delta one tensor at a time, and gives the checksum of all the weights afterwards. */
export async function patch(parameters: Parameters, message: Uint8Array): Promise<string> {
  const { header, names } = bfloat16File(parameters.shapes);
  const checksum = new Checksum().add(header);
  const deltas = splitDeltas(message);
  for (const [index, name] of names.entries()) {
    const bits = await parameters.readBfloat16(name);
    applyDelta(bits, deltas[index]);
    checksum.add(bytesOf(bits));
    if (deltas[index].length > 0) parameters.overwrite(name, bits);
  }
  return checksum.text;
}

/**
 * Streams weights from the learner over gRPC. A runtime blob would share NATS with the broadcast that just failed, and
 * is limited to 1 GiB.
 * @throws TransferError if the learner is gone, falls silent or sends anything else.
 */
export async function* pullWeights(
  weights: Weights,
  { idleTimeoutMs, ...learner }: PullOptions,
): AsyncIterable<Uint8Array> {
  using client = connectGrpc(Learner, learner);
  const silence = new AbortController();
  using timer = setTimeout(() => silence.abort(), idleTimeoutMs);
  try {
    const checksum = new Checksum();
    for await (const { data } of client.pullWeights(weights, { signal: silence.signal })) {
      checksum.add(data);
      yield data;
      timer.refresh();
    }
    if (checksum.text !== weights.checksum) throw new Error("their checksum is wrong");
  } catch (error) {
    const cause = silence.signal.aborted ? `it sent nothing for ${idleTimeoutMs / 1000} s` : messageOf(error);
    throw new TransferError(
      `could not pull weights version ${weights.version} from the learner at ${learner.address}: ${cause}`,
    );
  }
}
