/** conda-forge's `llama-server` with SmolLM2, as a real reader for tests. It needs `micromamba`. */
import { existsSync } from "node:fs";
import { join } from "node:path";
import { cachePath } from "../base/files.ts";
import { linesOf } from "../runtime/lines.ts";
import { execute } from "./execute.ts";
import { smollm2Gguf } from "./smollm2.ts";

const VERSION = "9222";

export interface LlamaServer extends AsyncDisposable {
  /** The base of its OpenAI-compatible API. */
  readonly url: string;
}

/** Resolves when the model is loaded. It listens on a free port of loopback. */
export async function startLlamaServer(...flags: string[]): Promise<LlamaServer> {
  const [program, model] = await Promise.all([install(), smollm2Gguf()]);
  const child = new Deno.Command(program, {
    args: ["--model", model, "--host", "127.0.0.1", "--port", "0", "--threads", "1", "--offline", ...flags],
    stdin: "null",
    stdout: "null",
    stderr: "piped",
  }).spawn();
  const lines = linesOf(child.stderr);
  for (let log = "";;) {
    const { value, done } = await lines.next();
    if (done) throw new Error(`llama-server did not start:\n${log}`);
    log += `${value}\n`;
    const [, address] = /server is listening on (\S+)/.exec(value) ?? [];
    if (address === undefined) continue;
    // It logs every request, and would block on a full pipe.
    const drained = Array.fromAsync(lines);
    const stop = async (): Promise<void> => void await Promise.all([child[Symbol.asyncDispose](), drained]);
    return { url: `${address}/v1`, [Symbol.asyncDispose]: stop };
  }
}

async function install(): Promise<string> {
  const folder = cachePath("llama-server", VERSION);
  const stamp = join(folder, "installed.txt");
  if (!existsSync(stamp)) {
    console.error(`Installing llama.cpp into ${folder}`);
    const source = ["--override-channels", "--channel", "conda-forge", `llama.cpp=${VERSION}=cpu*`];
    await execute("micromamba", ["create", "--yes", "--quiet", "--prefix", folder, ...source]);
    await Deno.writeTextFile(stamp, VERSION);
  }
  return join(folder, "bin/llama-server");
}
