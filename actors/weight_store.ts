import { create } from "@bufbuild/protobuf";
import { createReadStream } from "node:fs";
import { mkdir, readdir, rename, stat } from "node:fs/promises";
import { join } from "node:path";
import { writeAtomically } from "../base/files.ts";
import { rounded } from "../compute/bfloat16.ts";
import type { Model } from "../policy/nn/model.ts";
import { type Weights, WeightsSchema } from "../proto/rollout_pb.ts";
import { Checksum, checksumOfFile } from "../runtime/checksum.ts";
import { openSafetensors } from "../storage/safetensors/file.ts";
import { type Roundable, RoundedCopy, type WeightsFile } from "./rounded_copy.ts";
import { weightsFile, weightsTopic } from "./setup.ts";

export interface StoreOptions {
  /** Where kept weights are stored. */
  readonly dir: string;
  readonly maxStaleness: number;
  /** Whether actors get bfloat16, and only the values that changed. */
  readonly sendsDeltas: boolean;
  broadcast(topic: string, version: number, bytes: Uint8Array): Promise<{ checksum: string }>;
  onPublished(weights: Weights): void;
}

const STALE_FILE = /^stale-(\d+)\.safetensors$/;
const READ_BYTES = 1 << 20;

/** The weights that actors may ask the learner for: recent versions in memory, and kept ones on disk. */
export class WeightStore {
  readonly #rounded?: RoundedCopy;
  /** Oldest first. */
  #recent: { weights: Weights; file: WeightsFile }[] = [];

  constructor(private readonly options: StoreOptions) {
    if (options.sendsDeltas) this.#rounded = new RoundedCopy(options.maxStaleness);
  }

  get published(): Weights[] {
    return this.#recent.map(({ weights }) => weights);
  }

  /** @returns how many bytes were broadcast. */
  publish(version: number, model: Model): Promise<number> {
    return this.#publish(version, model.trainable, () => model.exportWeights());
  }

  async keep(version: number, model: Model): Promise<Weights> {
    const { dir } = this.options;
    const checksum = new Checksum();
    async function* checksummed(): AsyncIterable<Uint8Array> {
      for await (const chunk of model.weightChunks()) {
        checksum.add(chunk);
        yield chunk;
      }
    }
    await mkdir(dir, { recursive: true });
    const unnamed = join(dir, "latest.partial");
    await writeAtomically(unnamed, checksummed());
    await rename(unnamed, join(dir, weightsFile(checksum.text)));
    return create(WeightsSchema, { version, checksum: checksum.text });
  }

  /** @throws Error unless the weights are recent, or kept and intact. */
  async open({ version, checksum }: Weights): Promise<WeightsFile> {
    const recent = this.#recent.findLast(({ weights }) => weights.checksum === checksum);
    if (recent) return recent.file;
    if (!/^[\da-f]+$/.test(checksum)) throw new Error("That is not a checksum of weights.");
    const path = join(this.options.dir, weightsFile(checksum));
    const { size } = await stat(path).catch(() => {
      throw new Error(`Weights version ${version} are neither recent nor kept in ${this.options.dir}.`);
    });
    if (await checksumOfFile(path) !== checksum) throw new Error(`${path} is damaged.`);
    return { size, chunks: () => createReadStream(path, { highWaterMark: READ_BYTES }) };
  }

  /** Saves the versions before the latest. Steps to come sample from them, so an exact resume needs them. */
  async saveStale(dir: string): Promise<void> {
    for (const { weights, file } of this.#recent.slice(0, -1)) {
      await writeAtomically(join(dir, `stale-${weights.version}.safetensors`), file.chunks());
    }
  }

  async publishStale(dir: string): Promise<void> {
    const versions = (await readdir(dir)).flatMap((name) => STALE_FILE.exec(name)?.[1] ?? []).map(Number);
    for (const version of versions.sort((a, b) => a - b)) {
      const path = join(dir, `stale-${version}.safetensors`);
      const { shapes, read } = await openSafetensors([path]);
      const readBfloat16 = async (name: string): Promise<Uint16Array> =>
        rounded((await read(name)).data as Float32Array);
      await this.#publish(version, { shapes, readBfloat16 }, () => Deno.readFile(path));
    }
  }

  async #publish(version: number, source: Roundable, readWhole: () => Promise<Uint8Array>): Promise<number> {
    const { maxStaleness, broadcast, onPublished } = this.options;
    const topic = weightsTopic(version, maxStaleness);
    const add = (file: WeightsFile, checksum: string, deltaFrom?: string): void => {
      const weights = create(WeightsSchema, { version, checksum, topic, deltaFrom });
      this.#recent.push({ weights, file });
      onPublished(weights);
    };
    this.#recent = this.#recent.filter(({ weights }) => weights.version < version && weights.topic !== topic);
    if (!this.#rounded) {
      const bytes = await readWhole();
      add({ size: bytes.length, chunks: () => [bytes] }, (await broadcast(topic, version, bytes)).checksum);
      return bytes.length;
    }
    // The first version has no delta, and each actor pulls it.
    const { checksum, delta, ...file } = await this.#rounded.advance(source);
    if (delta) await broadcast(topic, version, delta.bytes);
    add(file, checksum, delta?.from);
    return delta?.bytes.length ?? 0;
  }
}
