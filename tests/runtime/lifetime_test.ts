import assert from "node:assert/strict";
import { linesOf } from "../../runtime/lines.ts";
import { checkPortFree } from "../../runtime/mod.ts";
import { isRunning, until } from "../support/runtime.ts";
import { scratch } from "../support/scratch.ts";

const ENDINGS = {
  "SIGKILL": (pid: number) => Deno.kill(pid, "SIGKILL"),
  "Ctrl-C": (pid: number) => Deno.kill(-pid, "SIGINT"),
};

for (const [ending, end] of Object.entries(ENDINGS)) {
  Deno.test(`after ${ending} of the launcher, no process, port or file is left`, async () => {
    using folder = scratch();
    const launcher = new Deno.Command(Deno.execPath(), {
      args: ["run", "-A", import.meta.resolve("./launcher.ts")],
      env: { TMPDIR: folder.dir },
      stdout: "piped",
      detached: true,
    }).spawn();
    const lines = linesOf(launcher.stdout);
    const { pids, port } = JSON.parse((await lines.next()).value!);
    const stores = () => [...Deno.readDirSync(folder.dir)].filter(({ name }) => name.startsWith("fgrpo"));
    const before = [pids.every(isRunning), stores().length];
    end(launcher.pid);
    await Promise.all([launcher.status, lines.return()]);
    assert.deepEqual(before, [true, 1]);
    await until(() => !pids.some(isRunning) && stores().length === 0, 15_000);
    checkPortFree("127.0.0.1", port);
  });
}
