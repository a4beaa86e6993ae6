import { existsSync } from "node:fs";
import { resolve } from "node:path";
import { InputError, messageOf } from "../../base/errors.ts";
import { printable, quote } from "../../base/text.ts";
import { HUB_ID } from "../../configs/paths.ts";
import { ModelCache } from "./cache.ts";
import { offlineVariable } from "./environment.ts";
import type { ModelSource, ResolveOptions } from "./source.ts";

/**
 * The local folder of a model. A hub id is looked for in the caches, and fetched only if `download` allows it.
 * @throws InputError if the model is not to be had, or `check` refuses it.
 */
export async function resolveHubModel(source: ModelSource, options: ResolveOptions): Promise<string> {
  const { id, revision, download } = source;
  if (existsSync(id)) return resolve(id);
  checkNames(source);
  const cache = new ModelCache(id);
  const online = download && offlineVariable() === undefined;
  const cached = await cache.usableCommit(revision);
  if (cached !== undefined) {
    if (online && !cache.hasSmallFiles(cached)) {
      await complete({ ...source, revision: cached }, cache, options);
    }
    return cache.snapshot(cached);
  }
  if (!online) throw notCached(source, cache);
  return cache.snapshot(await fetchModel(source, cache, options));
}

function checkNames({ id, key, revision }: ModelSource): void {
  if (!HUB_ID.test(id)) {
    throw new InputError(
      `${key}: there is no folder ${printable(id)}, and it is no hub id like "owner/name".`,
    );
  }
  // A revision becomes a path in the cache.
  if (revision.split(/[\\/]/).some((part) => /^\.*$|\p{Cc}/u.test(part))) {
    throw new InputError(
      `model.revision: ${quote(revision)} is not the name of a branch, a tag or a commit.`,
    );
  }
}

/** Adds the small files that another program had no use for, such as an embedder's pooling settings. */
async function complete(source: ModelSource, cache: ModelCache, options: ResolveOptions): Promise<void> {
  try {
    await fetchModel(source, cache, options);
  } catch (error) {
    options.signal?.throwIfAborted();
    console.error(`Using ${source.id} as it is in the cache. ${messageOf(error)}`);
  }
}

/** The hub's library is loaded only for a download. */
async function fetchModel(source: ModelSource, cache: ModelCache, options: ResolveOptions): Promise<string> {
  return (await import("./download.ts")).downloadModel(source, cache, options);
}

function notCached({ id, key, download }: ModelSource, cache: ModelCache): InputError {
  const state = existsSync(cache.folder)
    ? `is in ${cache.folder} only in part, or at another revision`
    : "is neither a folder nor in the cache";
  const offline = offlineVariable();
  const hints = [
    ...offline ? [`unset ${offline}`] : [],
    ...download ? [] : ["add --set model.download=true"],
  ];
  return new InputError(
    `${key}: ${id} ${state}. To fetch it from the Hugging Face hub, ${hints.join(" and ")}.`,
  );
}
