import { downloadFile, HubApiError, type ListFileEntry, listFiles } from "@huggingface/hub";
import { createHash } from "node:crypto";
import { existsSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { InputError, messageOf } from "../../base/errors.ts";
import { fetchOrGiveUp } from "../../base/fetch.ts";
import { writeAtomically } from "../../base/files.ts";
import { printable } from "../../base/text.ts";
import { PROCESSOR_FILES, TOKENIZER_FILES } from "./files.ts";

const SMALL_FILES = ["config.json", "generation_config.json", ...TOKENIZER_FILES, ...PROCESSOR_FILES];
const WEIGHT_FILE = /^model[\w.-]*\.safetensors(\.index\.json)?$/;

interface Source {
  readonly repo: string;
  readonly revision: string;
  readonly hubUrl?: string;
  readonly accessToken?: string;
  readonly fetch: typeof fetch;
}

/**
 * Fetches a model from the hub at `HF_ENDPOINT`, with `HF_TOKEN` if it is set. `folder` appears only once it is
 * complete; a download that broke off keeps its finished files for the next try.
 */
export async function downloadModel(
  id: string,
  revision: string,
  folder: string,
  signal?: AbortSignal,
): Promise<void> {
  const { HF_ENDPOINT, HF_TOKEN } = process.env;
  const hubUrl = HF_ENDPOINT?.replace(/\/+$/, "") || undefined;
  const fetch: Source["fetch"] = (input, init) => fetchOrGiveUp(input, { ...init, signal });
  const source = { repo: id, revision, hubUrl, accessToken: HF_TOKEN || undefined, fetch };
  const staging = `${folder}.partial`;
  await Deno.mkdir(join(folder, ".."), { recursive: true });
  using lock = await Deno.open(`${folder}.lock`, { create: true, write: true });
  await lock.lock(true);
  if (existsSync(folder)) return;
  try {
    const files = await modelFiles(source);
    await Deno.mkdir(staging, { recursive: true });
    for (const file of files) await fetchFile(source, file, join(staging, file.path));
  } catch (error) {
    signal?.throwIfAborted();
    throw explained(error, source);
  }
  await Deno.rename(staging, folder);
}

async function modelFiles(source: Source): Promise<ListFileEntry[]> {
  const listed = await Array.fromAsync(listFiles(source));
  const weights = listed.filter(({ path }) => WEIGHT_FILE.test(path));
  if (weights.length === 0) throw new InputError(`${source.repo} has no weights in safetensors on the hub.`);
  return [...listed.filter(({ path }) => SMALL_FILES.includes(path)), ...weights];
}

async function fetchFile(source: Source, file: ListFileEntry, path: string): Promise<void> {
  if (existsSync(path) && await isIntact((await Deno.open(path)).readable, file)) return;
  console.error(`Downloading ${source.repo}/${file.path} (${Math.ceil(file.size / 1e6)} MB)`);
  const blob = await downloadFile({ ...source, path: file.path });
  if (!blob) throw new Error(`${file.path} is listed but cannot be fetched`);
  await writeAtomically(path, verified(blob.stream(), file));
}

async function isIntact(content: AsyncIterable<Uint8Array>, file: ListFileEntry): Promise<boolean> {
  try {
    for await (const _ of verified(content, file));
    return true;
  } catch {
    return false;
  }
}

/** Passes `content` on, and throws at its end unless it has the checksum that the hub lists. */
async function* verified(content: AsyncIterable<Uint8Array>, file: ListFileEntry): AsyncIterable<Uint8Array> {
  // Large files go by their SHA-256, the others by the id that Git gives them.
  const hash = file.lfs ? createHash("sha256") : createHash("sha1").update(`blob ${file.size}\0`);
  for await (const chunk of content) {
    hash.update(chunk);
    yield chunk;
  }
  if (hash.digest("hex") !== (file.lfs ?? file).oid) throw new Error(`${file.path} arrived damaged`);
}

function explained(error: unknown, { repo, revision }: Source): Error {
  if (error instanceof InputError) return error;
  if (error instanceof HubApiError && [401, 403, 404].includes(error.statusCode)) {
    return new InputError(
      `The hub does not give out ${repo} at ${
        printable(revision)
      } (status ${error.statusCode}). Check model.path ` +
        "and model.revision; a private or gated model needs HF_TOKEN.",
    );
  }
  return new Error(`Could not download ${repo}: ${printable(messageOf(error))}. Run again to go on.`, {
    cause: error,
  });
}
