import { createHash } from "node:crypto";
import { existsSync } from "node:fs";
import { mkdir } from "node:fs/promises";
import { join } from "node:path";
import { InputError, messageOf } from "../base/errors.ts";
import { fetchWithIdleTimeout } from "../base/fetch.ts";
import { cachePath, writeAtomically } from "../base/files.ts";
import { didYouMean } from "../base/suggest.ts";
import { printable, quote } from "../base/text.ts";
import { startsWith, withHead } from "../base/text_bytes.ts";
import { CREDITS, RELEASES } from "./published.ts";
import type { Kind, PrepareSettings } from "./settings.ts";

const MAX_BYTES = 4 * 2 ** 30;

/** The path of `source`. A named release is fetched into the cache, but only with `--download`. */
export async function locate(
  kind: Kind,
  source: string,
  { download, mirror }: PrepareSettings,
  report: (message: string) => void,
): Promise<string> {
  const release = RELEASES.get(source);
  const terms = `${CREDITS[kind]?.credit}.\nTerms: ${CREDITS[kind]?.terms}`;
  if (!download) {
    if (release?.kind !== kind || existsSync(source)) return source;
    throw new InputError(
      `${source} is not on this disk. Add --download to fetch it under its terms.\n${terms}`,
    );
  }
  if (release?.kind !== kind) throw unknownRelease(kind, source);
  report(terms);
  const files = Object.entries(release.files)
    .map(([name, url]) => [name, mirror === undefined ? url : `${mirror.replace(/\/+$/, "")}/${name}`]);
  const origin = createHash("sha256").update(files[0][1]).digest("hex").slice(0, 8);
  const folder = cachePath("datasets", `${source}-${origin}`);
  await mkdir(folder, { recursive: true });
  for (const [name, url] of files) {
    const path = join(folder, name);
    if (existsSync(path)) report(`Using ${path}. Delete it to fetch it again.`);
    else {
      report(`Downloading ${withoutPassword(url)}`);
      await writeAtomically(path, fetchBytes(url, name.endsWith(".zip") ? "PK" : "PAR1"));
    }
  }
  return files.length === 1 ? join(folder, files[0][0]) : folder;
}

function unknownRelease(kind: Kind, source: string): InputError {
  const names = [...RELEASES].filter(([, release]) => release.kind === kind).map(([name]) => name);
  if (names.length === 0) {
    return new InputError(`There is nothing to download for ${kind}. Leave out --download.`);
  }
  return new InputError(
    `--download knows ${names.join(", ")}, but not ${quote(source)}.${didYouMean(source, names)}`,
  );
}

/** The body at `url`. Anything that lacks `signature`, such as a sign-in page, is refused before it is cached. */
async function* fetchBytes(url: string, signature: string): AsyncGenerator<Uint8Array> {
  const abort = new AbortController();
  try {
    const response = await fetchWithIdleTimeout(url, { signal: abort.signal });
    if (!response.ok) throw new Error(`the server answered ${response.status}`);
    let size = 0;
    for await (const bytes of withHead(response.body ?? ReadableStream.from([]))) {
      if (size === 0 && !startsWith(bytes, signature)) break;
      if ((size += bytes.length) > MAX_BYTES) throw new Error("it is over the limit of 4 GiB");
      yield bytes;
    }
    if (size === 0) throw new Error("the server sent something else, such as a web page");
  } catch (error) {
    throw new Error(
      `Could not download ${withoutPassword(url)}: ${printable(messageOf(error))}. ` +
        "Try again, use --mirror, or fetch the file yourself and give its path.",
    );
  } finally {
    abort.abort();
  }
}

function withoutPassword(url: string): string {
  return Object.assign(new URL(url), { username: "", password: "" }).href;
}
