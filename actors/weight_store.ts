import { create } from "@bufbuild/protobuf";
import { mkdir, readdir } from "node:fs/promises";
import { join } from "node:path";
import { writeAtomically } from "../base/files.ts";
import { type Weights, WeightsSchema } from "../proto/rollout_pb.ts";
import { checksumOf } from "../runtime/checksum.ts";
import { weightsFile, weightsTopic } from "./setup.ts";

export type Broadcast = (topic: string, version: number, bytes: Uint8Array) => Promise<{ checksum: string }>;

const STALE_FILE = /^stale-(\d+)\.safetensors$/;

/** The weights that actors may ask the learner for: recent versions in memory, and kept ones on disk. */
export class WeightStore {
  readonly #dir: string;
  readonly #maxStaleness: number;
  readonly #broadcast: Broadcast;
  /** Oldest first. */
  #recent: { weights: Weights; bytes: Uint8Array }[] = [];

  constructor(dir: string, maxStaleness: number, broadcast: Broadcast) {
    this.#dir = dir;
    this.#maxStaleness = maxStaleness;
    this.#broadcast = broadcast;
  }

  get published(): Weights[] {
    return this.#recent.map(({ weights }) => weights);
  }

  async publish(version: number, bytes: Uint8Array): Promise<void> {
    const topic = weightsTopic(version, this.#maxStaleness);
    const { checksum } = await this.#broadcast(topic, version, bytes);
    const live = this.#recent.filter(({ weights }) => weights.version < version && weights.topic !== topic);
    this.#recent = [...live, { weights: create(WeightsSchema, { version, checksum, topic }), bytes }];
  }

  async keep(version: number, bytes: Uint8Array): Promise<Weights> {
    const checksum = checksumOf(bytes);
    await mkdir(this.#dir, { recursive: true });
    await writeAtomically(join(this.#dir, weightsFile(checksum)), bytes);
    return create(WeightsSchema, { version, checksum });
  }

  async read({ version, checksum }: Weights): Promise<Uint8Array> {
    const recent = this.#recent.find(({ weights }) => weights.checksum === checksum);
    if (recent) return recent.bytes;
    if (!/^[\da-f]+$/.test(checksum)) throw new Error("That is not a checksum of weights.");
    const path = join(this.#dir, weightsFile(checksum));
    const bytes = await Deno.readFile(path).catch(() => {
      throw new Error(`Weights version ${version} are neither recent nor kept in ${this.#dir}.`);
    });
    if (checksumOf(bytes) !== checksum) throw new Error(`${path} is damaged.`);
    return bytes;
  }

  /** Saves the versions before the latest. Steps to come sample from them, so an exact resume needs them. */
  async saveStale(dir: string): Promise<void> {
    for (const { weights, bytes } of this.#recent.slice(0, -1)) {
      await writeAtomically(join(dir, `stale-${weights.version}.safetensors`), bytes);
    }
  }

  async publishStale(dir: string): Promise<void> {
    const versions = (await readdir(dir)).flatMap((name) => STALE_FILE.exec(name)?.[1] ?? []).map(Number);
    for (const version of versions.sort((a, b) => a - b)) {
      await this.publish(version, await Deno.readFile(join(dir, `stale-${version}.safetensors`)));
    }
  }
}
