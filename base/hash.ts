import { createHash } from "node:crypto";
import { createReadStream } from "node:fs";

export function sha256(content: string | Uint8Array): string {
  return createHash("sha256").update(content).digest("hex");
}

/** A hash of the files' contents, wherever they lie. */
export async function hashOfFiles(paths: readonly string[]): Promise<string> {
  const hash = createHash("sha256");
  for (const path of paths) {
    for await (const part of createReadStream(path, { highWaterMark: 2 ** 22 })) hash.update(part);
    hash.update("\0");
  }
  return hash.digest("hex");
}
