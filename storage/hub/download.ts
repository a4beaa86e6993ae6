import { HubApiError } from "@huggingface/hub";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { z } from "zod";
import { InputError, messageOf } from "../../base/errors.ts";
import { printable } from "../../base/text.ts";
import { readOptionalJson } from "../model_files.ts";
import { INDEX_FILE, weightFiles, WEIGHTS_FILE } from "../safetensors/shards.ts";
import { fetchBlob } from "./blob.ts";
import { type ModelCache, SMALL_FILES } from "./cache.ts";
import { HubClient } from "./client.ts";
import { hubToken } from "./environment.ts";
import type { ModelSource, ResolveOptions } from "./source.ts";

/** Fetches what the cache lacks of a model, and gives its commit. */
export async function downloadModel(
  source: ModelSource,
  cache: ModelCache,
  { check, signal }: ResolveOptions,
): Promise<string> {
  try {
    const hub = new HubClient(source.id, await hubToken(), signal);
    const commit = await hub.commitOf(source.revision);
    await fetchSnapshot(hub, cache, commit, check);
    await cache.setRef(source.revision, commit);
    await cache.removePartialBlobs();
    return commit;
  } catch (error) {
    signal?.throwIfAborted();
    throw explained(error, source, cache);
  }
}

/** The config comes first, to refuse a model early. The weights come last, so a snapshot with them is whole. */
async function fetchSnapshot(
  hub: HubClient,
  cache: ModelCache,
  commit: string,
  check: ResolveOptions["check"],
): Promise<void> {
  const [files, snapshot] = [await hub.files(commit), cache.snapshot(commit)];
  const fetchFile = async (name: string): Promise<void> => {
    const file = files.get(name);
    if (!file) throw new InputError(`${hub.id} has no ${printable(name)} on the hub. Choose another model.`);
    if (existsSync(join(snapshot, name))) return;
    using _lock = await cache.lock(file.checksum, hub.signal);
    await fetchBlob(hub, cache, commit, file);
    await cache.link(commit, name, file.checksum);
  };

  await fetchFile("config.json");
  check(await readOptionalJson(join(snapshot, "config.json"), z.unknown()), `${hub.id}/config.json`);
  const weights = [WEIGHTS_FILE, INDEX_FILE].find((name) => files.has(name));
  if (weights === undefined) {
    throw new InputError(
      `${hub.id} has no weights in safetensors on the hub. Load it and save it again with Transformers, ` +
        "and give that folder.",
    );
  }
  for (const name of SMALL_FILES) await (files.has(name) ? fetchFile(name) : cache.markAbsent(commit, name));
  await fetchFile(weights);
  for (const shard of await weightFiles(snapshot) ?? []) await fetchFile(shard);
}

function explained(error: unknown, { id, key, revision }: ModelSource, cache: ModelCache): Error {
  if (error instanceof InputError) return error;
  if (error instanceof HubApiError && [401, 403, 404].includes(error.statusCode)) {
    return new InputError(
      `The hub does not give out ${id} at ${printable(revision)} (status ${error.statusCode}). ` +
        `Check ${key} and model.revision; a private or gated model needs HF_TOKEN, ` +
        'or the token that "hf auth login" saves, of an account that has accepted its terms.',
    );
  }
  const cause = printable(messageOf(error));
  if (["EACCES", "EROFS", "ENOTDIR", "ENOSPC", "EDQUOT"].includes(Object(error).code)) {
    return new InputError(
      `Cannot keep ${id} in ${cache.folder}: ${cause}. Set HF_HUB_CACHE to another folder.`,
    );
  }
  return new Error(`Could not download ${id}: ${cause}. Run again to go on.`, { cause: error });
}
