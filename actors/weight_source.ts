import { setTimeout } from "node:timers";
import { messageOf } from "../base/errors.ts";
import { range } from "../base/lists.ts";
import { Learner } from "../proto/learner_pb.ts";
import type { Weights } from "../proto/rollout_pb.ts";
import type { Receiver } from "../runtime/broadcast/versioned_blob.ts";
import { checksumOf } from "../runtime/checksum.ts";
import { actorContext } from "../runtime/context.ts";
import { connectGrpc } from "../runtime/grpc/client.ts";
import { type Credentials, weightsTopic } from "./setup.ts";

/** The weights did not arrive whole. Nothing was loaded, and asking again may work. */
export class TransferError extends Error {
  override name = "TransferError";
}

export interface PullOptions extends Credentials {
  /** The learner's gRPC address. */
  readonly address: string;
  /** How long the learner may send nothing. */
  readonly idleTimeoutMs: number;
}

/** Gets exact weights from their broadcast, or from the learner if that was missed. Make it inside an actor. */
export class WeightSource {
  readonly #receivers: ReadonlyMap<string, Receiver>;

  constructor(maxStaleness: number) {
    const topics = range(maxStaleness + 1).map((version) => weightsTopic(version, maxStaleness));
    this.#receivers = new Map(topics.map((topic) => [topic, actorContext().subscribe(topic)]));
  }

  async fetch(weights: Weights, learner: PullOptions): Promise<Uint8Array> {
    const heard = await this.#receivers.get(weights.topic)?.take(weights.version);
    return heard?.checksum === weights.checksum ? heard.bytes : await pullWeights(weights, learner);
  }
}

/**
 * Streams weights from the learner over gRPC. A runtime blob would share NATS with the broadcast that just failed, and
 * is limited to 1 GiB.
 * @throws TransferError if the learner is gone, falls silent or sends anything else.
 */
export async function pullWeights(
  weights: Weights,
  { idleTimeoutMs, ...learner }: PullOptions,
): Promise<Uint8Array> {
  using client = connectGrpc(Learner, learner);
  const silence = new AbortController();
  using timer = setTimeout(() => silence.abort(), idleTimeoutMs);
  try {
    let bytes = new Uint8Array();
    let filled = 0;
    for await (const { totalBytes, data } of client.pullWeights(weights, { signal: silence.signal })) {
      timer.refresh();
      if (filled === 0) bytes = new Uint8Array(Number(totalBytes));
      bytes.set(data, filled);
      filled += data.length;
    }
    if (checksumOf(bytes) !== weights.checksum) throw new Error("their checksum is wrong");
    return bytes;
  } catch (error) {
    const cause = silence.signal.aborted ? `it sent nothing for ${idleTimeoutMs / 1000} s` : messageOf(error);
    throw new TransferError(
      `could not pull weights version ${weights.version} from the learner at ${learner.address}: ${cause}`,
    );
  }
}
