import { createHash } from "node:crypto";
import { createReadStream, existsSync, statSync } from "node:fs";
import { mkdir } from "node:fs/promises";
import { dirname, join, resolve } from "node:path";
import { writeAtomically } from "../../../base/files.ts";
import { readConfigJson } from "../../../storage/model_files.ts";
import type { TensorSource } from "../../../storage/safetensors/file.ts";
import { INDEX_FILE, openShards, renamed, weightFiles } from "../../../storage/safetensors/shards.ts";
import { checkShapes } from "../sources.ts";
import { type BertConfig, bertShapes, type EncoderKind, parseBertConfig } from "./config.ts";
import { bertName } from "./families.ts";
import { type Modules, readModules } from "./modules.ts";
import { readTokenizerSpec, TOKENIZER_FILES } from "./tokenizer_spec.ts";

/** A Hugging Face folder of a text encoder, checked whole. Its weights and its vocabulary are still on disk. */
export interface EncoderFolder {
  readonly path: string;
  readonly kind: EncoderKind;
  readonly width: number;
  /** A hash of every byte of `files`, wherever the folder lies. */
  readonly fingerprint: string;
  /** The most tokens that it reads: its positions, or the lower limit that the folder sets. */
  readonly maxTokens: number;
  readonly config: BertConfig;
  readonly modules: Modules;
  readonly tensors: TensorSource;
  /** All that is read of the folder, relative to it. */
  readonly files: readonly string[];
}

const READ_BYTES = 2 ** 22;

/** The length of an encoding's vector. */
export function vectorWidth({ kind, width }: EncoderFolder): number {
  return kind === "cross-encoder" ? 2 * width : width;
}

/** @throws InputError naming the file, if anything is missing, damaged or not supported. */
export async function openEncoderFolder(path: string): Promise<EncoderFolder> {
  const folder = await inspectEncoderFolder(resolve(path));
  const hash = createHash("sha256");
  for (const file of folder.files) {
    hash.update(JSON.stringify([file, statSync(join(folder.path, file)).size]));
    for await (const part of partsOf(join(folder.path, file))) hash.update(part);
  }
  return { ...folder, fingerprint: hash.digest("hex") };
}

/** Copies the files that are read, and not links to them, so that `to` stands alone. */
export async function copyEncoderFolder(from: string, to: string): Promise<void> {
  for (const file of (await inspectEncoderFolder(from)).files) {
    await mkdir(dirname(join(to, file)), { recursive: true });
    await writeAtomically(join(to, file), partsOf(join(from, file)));
  }
}

function partsOf(path: string): AsyncIterable<Uint8Array> {
  return createReadStream(path, { highWaterMark: READ_BYTES });
}

/** {@link openEncoderFolder} without the fingerprint, for which every byte has to be read. */
export async function inspectEncoderFolder(path: string): Promise<Omit<EncoderFolder, "fingerprint">> {
  const config = await readConfigJson(path, "a text encoder", parseBertConfig);
  const modules = await readModules(path, config.kind);
  const tokenizer = await readTokenizerSpec(path, config);
  const tensors = await openBertWeights(path, config);
  const weights = [INDEX_FILE, ...await weightFiles(path) ?? []];
  const files = ["config.json", ...TOKENIZER_FILES, ...modules.files, ...weights]
    .filter((file) => existsSync(join(path, file)));
  const maxTokens = Math.min(
    config.positions - config.firstPosition,
    modules.maxTokens ?? tokenizer.maxTokens ?? Infinity,
  );
  return { path, kind: config.kind, width: config.width, maxTokens, config, modules, tensors, files };
}

async function openBertWeights(folder: string, config: BertConfig): Promise<TensorSource> {
  const [shards, shapes] = [await openShards(folder), bertShapes(config)];
  const isUsed = (name: string): boolean => shapes.has(name) || name.startsWith("encoder.");
  const ourName = (stored: string): string => bertName(config.family, stored);
  // Sorted, a head that is renamed to the pooler comes last, and takes the place of a pooler that the model never uses.
  const used = [...shards.shapes.keys()].filter((name) => isUsed(ourName(name))).sort().reverse();
  const weights = renamed(shards, used, ourName);
  checkShapes(weights.shapes, shapes, `${folder} does not match its config.json`);
  return weights;
}
