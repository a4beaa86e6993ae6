import assert from "node:assert/strict";
import { join } from "node:path";
import { loadConfig } from "../../coordinator/config.ts";
import { train } from "../../coordinator/train.ts";
import type { Observer } from "../../monitoring/events.ts";
import { get, viewIn } from "../monitoring/fake_run.ts";
import { scratch } from "../support/scratch.ts";

Deno.test("a run that is watched at every step, and cannot write its page, ends as an unmonitored one does", async () => {
  using folder = scratch();
  const outcome = async (out: string, overrides: string[], observers: Observer[]) => {
    const config = await loadConfig(join(import.meta.dirname!, "../../configs/smoke.toml"), [
      "rollout.actors=1",
      ...overrides,
    ]);
    const { report } = await train(config, { out, observers });
    return [report.test, report.validations, await Deno.readFile(join(out, "model/model.safetensors"))];
  };
  const [pages, notices]: [Promise<string>[], string[]] = [[], []];
  let url = "";
  const watcher: Observer = {
    start({ dashboard }) {
      url = dashboard!;
      folder.write("", "watched/report.html/in-the-way");
    },
    step: () => pages.push(get(url).then(({ body }) => viewIn(body).state)),
    notice: (message) => notices.push(message),
  };
  assert.deepEqual(
    await outcome(folder.path("watched"), [], [watcher]),
    await outcome(folder.path("plain"), ["monitoring.dashboard=false", "monitoring.tensorboard=false"], []),
  );
  assert.deepEqual(await Promise.all(pages), Array(14).fill("live"));
  assert.match(notices.join(), /report.html was not written/);
});
