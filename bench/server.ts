import { fileURLToPath } from "node:url";
import { linesOf } from "../runtime/lines.ts";

export interface Server extends AsyncDisposable {
  readonly pid: number;
  readonly http: string;
  readonly grpc: string;
}

/** Starts `fgrpo serve` on free ports of loopback. */
export async function serve(model: string, ...flags: string[]): Promise<Server> {
  const main = fileURLToPath(new URL("../cli/main.ts", import.meta.url));
  const child = new Deno.Command(Deno.execPath(), {
    args: ["run", "-A", main, "serve", "--model", model, "--port", "0", ...flags],
    env: { FGRPO_TOKEN: "" },
    stdout: "piped",
  }).spawn();
  const lines = linesOf(child.stdout);
  const address = async (): Promise<string> => {
    const { value, done } = await lines.next();
    if (done) throw new Error("The server did not start.");
    return value.split(/ +/)[1];
  };
  const stop = async (): Promise<void> => await child[Symbol.asyncDispose]();
  return { pid: child.pid, http: await address(), grpc: await address(), [Symbol.asyncDispose]: stop };
}
