import { existsSync } from "node:fs";
import { mkdir, readFile } from "node:fs/promises";
import { join } from "node:path";
import { deserialize, serialize } from "node:v8";
import { writeAtomically } from "../../../base/files.ts";
import { chunks } from "../../../base/lists.ts";
import type { Example } from "../../../ranking/example.ts";
import type { Pause } from "./interactions.ts";

/** The examples in one file, which is the most that a stop can lose. */
const CHUNK = 256;

/** Results that a run keeps on disk until it ends, so that a resume does not work them out again. */
export class KeptWork {
  constructor(readonly dir: string) {}

  /** The result of `work`, from an earlier launch if one finished it. */
  async once<T>(name: string, work: () => Promise<T>): Promise<T> {
    const path = join(this.dir, name);
    try {
      if (existsSync(path)) return deserialize(await readFile(path));
    } catch {
      // A damaged file is made anew.
    }
    const result = await work();
    await mkdir(this.dir, { recursive: true });
    await writeAtomically(path, serialize(result));
    return result;
  }

  /** The examples with the pools that `encode` gives them. */
  async pools(
    name: string,
    examples: readonly Example[],
    encode: (examples: readonly Example[]) => Promise<readonly Example[]>,
    pause: Pause,
  ): Promise<Example[]> {
    const encoded: Example[] = [];
    for (const chunk of chunks(examples, CHUNK)) {
      const pools = await this.once(
        `${name}-${encoded.length}`,
        async () => (await encode(chunk)).map(({ candidates }) => candidates),
      );
      encoded.push(...chunk.map((example, at) => ({ ...example, candidates: pools[at] })));
      await pause(encoded.length / examples.length);
    }
    return encoded;
  }
}
