import { createHash } from "node:crypto";
import { createReadStream, existsSync, statSync } from "node:fs";
import { mkdir, open, rename, rm } from "node:fs/promises";
import { dirname } from "node:path";
import type { ModelCache } from "./cache.ts";
import type { HubClient, HubFile } from "./client.ts";

/** Fetches `file` into the cache's blobs, going on from what an earlier try left. The caller holds its lock. */
export async function fetchBlob(
  hub: HubClient,
  cache: ModelCache,
  commit: string,
  file: HubFile,
): Promise<void> {
  const [blob, partial] = [cache.blob(file.checksum), cache.partialBlob(file.checksum)];
  if (existsSync(blob)) return;
  await mkdir(dirname(blob), { recursive: true });
  const kept = sizeOf(partial);
  const progress = kept > 0 ? `, of which ${megabytes(kept)} are here` : "";
  console.error(`Downloading ${hub.id}/${file.path} (${megabytes(file.size)} MB${progress})`);

  await fill(partial, hub, commit, file);
  if (await isIntact(partial, file, hub.signal)) return await rename(partial, blob);
  await rm(partial);
  if (kept === 0) throw new Error(`${file.path} arrived damaged`);
  // The fault may lie in the bytes that were kept.
  await fetchBlob(hub, cache, commit, file);
}

/** Asks again after a broken connection, for as long as each request brings the file further. */
async function fill(partial: string, hub: HubClient, commit: string, file: HubFile): Promise<void> {
  while (!existsSync(partial) || sizeOf(partial) < file.size) {
    const before = sizeOf(partial);
    try {
      await append(partial, await hub.read(commit, file, before), file);
    } catch (error) {
      if (hub.signal?.aborted || sizeOf(partial) <= before) throw error;
    }
  }
}

async function append(
  partial: string,
  { start, body }: Awaited<ReturnType<HubClient["read"]>>,
  { path, size }: HubFile,
): Promise<void> {
  await using output = await open(partial, start === 0 ? "w" : "a");
  let written = start;
  for await (const chunk of body) {
    await output.writeFile(chunk);
    written += chunk.length;
    if (written > size) return;
  }
  if (written < size) throw new Error(`${path} broke off after ${written} of ${size} bytes`);
  await output.sync();
}

async function isIntact(path: string, file: HubFile, signal?: AbortSignal): Promise<boolean> {
  const hash = file.inLfs ? createHash("sha256") : createHash("sha1").update(`blob ${file.size}\0`);
  for await (const chunk of createReadStream(path, { highWaterMark: 2 ** 20 })) {
    signal?.throwIfAborted();
    hash.update(chunk);
  }
  return hash.digest("hex") === file.checksum;
}

function sizeOf(path: string): number {
  return statSync(path, { throwIfNoEntry: false })?.size ?? 0;
}

function megabytes(bytes: number): number {
  return Math.ceil(bytes / 1e6);
}
