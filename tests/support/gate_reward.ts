// The built-in slate reward, which waits while the run has as many lines of metrics as its gate allows.
// It holds a run at a known step without changing its result.
import { setTimeout as sleep } from "node:timers/promises";
import { lineCounter } from "./lines.ts";

const RUN = Deno.env.get("FGRPO_TEST_RUN");
/** A reward must answer within a minute, so a held run creeps on. */
const CREEP_MS = 40_000;

const read = (path: string) => Deno.readTextFile(path).catch(() => "");
const countLines = lineCounter(`${RUN}/metrics.jsonl`);
let waiting: Promise<void> | undefined;

async function pass() {
  for (const start = Date.now(); Date.now() - start < CREEP_MS; await sleep(20)) {
    const allowed = await read(`${RUN}.gate`);
    if (allowed === "" || countLines() < Number(allowed)) {
      return;
    }
  }
}

export async function slate({ builtIn }: { builtIn: number }) {
  await (waiting ??= pass().finally(() => waiting = undefined));
  return builtIn;
}
