import { stat } from "node:fs/promises";
import { setTimeout as delay } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";
import { parse } from "smol-toml";
import { messageOf } from "../../base/errors.ts";
import { readText } from "../../base/text.ts";
import { overlay, type Table, tableOf, valueAt } from "../../configs/table.ts";

const KEY = "rollout.actors";
/** Polled, since editors replace a file rather than change it, and network disks send no events. */
const POLL_MS = 300;

export interface ConfigListener {
  scale(actors: number): Promise<void>;
  notice(message: string): void;
}

/** Follows edits of `rollout.actors` in the file at `path`. A bad edit gets a warning and changes nothing. */
export async function watchConfig(path: string, { scale, notice }: ConfigListener): Promise<Disposable> {
  const closing = new AbortController();
  let stamp = await stampOf(path);
  // A pipe cannot be edited, and reading it again could block.
  if (stamp === undefined) return { [Symbol.dispose]() {} };
  let known = await read(path).catch((): Table => ({}));

  const apply = async (): Promise<void> => {
    const [before, after] = [known, known = await read(path)];
    const rest = (table: Table): Table => overlay(table, tableOf(KEY, undefined));
    if (!isDeepStrictEqual(rest(before), rest(after))) {
      notice(`warning: of the edits to ${path}, only ${KEY} takes effect mid-run.`);
    }
    const actors = valueAt(after, KEY);
    if (actors === undefined || actors === valueAt(before, KEY)) return;
    if (typeof actors !== "number") throw new Error(`${KEY} must be a number.`);
    await scale(actors);
  };
  const follow = async (): Promise<void> => {
    while (await delay(POLL_MS, true, { signal: closing.signal }).catch(() => false)) {
      const now = await stampOf(path);
      if (now === undefined || now === stamp) continue;
      stamp = now;
      await apply().catch((error) =>
        notice(`warning: the edit to ${path} was ignored: ${messageOf(error).split("\n")[0]}`)
      );
    }
  };
  void follow();
  return { [Symbol.dispose]: () => closing.abort() };
}

async function read(path: string): Promise<Table> {
  return parse(await readText(path, { maxBytes: 1 << 20, encodingFlag: null }));
}

async function stampOf(path: string): Promise<string | undefined> {
  const info = await stat(path).catch(() => undefined);
  return info?.isFile() ? `${info.mtimeMs} ${info.size} ${info.ino}` : undefined;
}
