import type { Buffers, Client } from "../compute/xla/client.ts";
import { shardOf } from "../compute/xla/sharding.ts";
import { bytesIn, type Signature } from "../compute/xla/signature.ts";

/**
 * From now on `client` compiles, but holds and runs nothing, and every value reads as 1. The peak is that of one device:
 * the live tensors, plus what XLA's memory analysis gives for a launch.
 */
export function dryRun(client: Client): { peak: number } {
  const bytes = { held: 0, peak: 0 };
  const allocate = (signature: Signature): Buffers => {
    const size = bytesIn(shardOf(signature, client.deviceCount));
    bytes.held += size;
    return [BigInt(size)];
  };
  client.upload = (_, signature) => allocate(signature);
  client.free = ([size]) => void (bytes.held -= Number(size));
  client.download = (_, signature) => new Uint8Array(new Float32Array(bytesIn(signature) / 4).fill(1).buffer);
  client.launch = (executable, _, signatures) => {
    const { outputs, aliased, temporaries } = client.memoryOf(executable);
    bytes.peak = Math.max(bytes.peak, bytes.held + outputs - aliased + temporaries);
    return signatures.map(allocate);
  };
  return bytes;
}
