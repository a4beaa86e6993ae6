import assert from "node:assert/strict";
import { join } from "node:path";
import { scratch } from "../support/scratch.ts";
import { contentOf, DISGUISED_LOOPBACK, get, monitored, REPORT, rlStep, viewIn } from "./fake_run.ts";

const names = (dir: string) => [...Deno.readDirSync(dir)].map(({ name }) => name).sort();

Deno.test("a port in use moves the dashboard to a free one, with a warning", async () => {
  await using first = await monitored();
  const port = Number(new URL(first.url).port);
  await using second = await monitored({ config: { monitoring: { port } } });
  assert.notEqual(second.url, first.url);
  assert.equal((await get(second.url)).status, 200);
  assert.match(second.notices.join(), new RegExp(`^warning: .* not on monitoring.port ${port}: .*in use`));
});

Deno.test("a server that cannot start leaves a warning, and no address", async () => {
  const tls = { cert: "missing.pem", key: "missing.pem" };
  await using run = await monitored({ config: { monitoring: { host: DISGUISED_LOOPBACK } }, tls });
  assert.equal(run.url, undefined);
  assert.match(run.notices.join(), /^warning: there is no dashboard: .*missing.pem/);
});

Deno.test("files that cannot be written cost a warning each, and the dashboard goes on", async () => {
  using folder = scratch();
  folder.write("a file in the folder's place", "tensorboard");
  folder.write("a folder in the file's place", "report.html/inside");
  await using run = await monitored({ start: { dir: folder.dir } });
  for (const step of [1, 2]) run.monitor.step(rlStep(step));
  await run.monitor.finish(REPORT);
  assert.deepEqual(contentOf(await run.view(), "Reward", "chart").steps, [1, 2]);
  assert.deepEqual(run.notices.map((notice) => notice.split(": ")[1]), [
    "no more TensorBoard events are written",
    "report.html was not written",
  ]);
});

Deno.test("a view that cannot be made is reported once, and throws into nothing", async () => {
  await using run = await monitored({ start: { status: () => assert.fail("no status") } });
  for (const _ of [1, 2]) assert.equal(await run.view(), null);
  assert.equal((await get(`${run.bare}metrics`)).status, 500);
  await run.monitor.finish(REPORT);
  assert.deepEqual(run.notices, ["warning: the dashboard cannot be drawn: no status"]);
});

Deno.test("with the dashboard and TensorBoard off, a stopped run still leaves its page", async () => {
  await using run = await monitored({ config: { monitoring: { dashboard: false, tensorboard: false } } });
  run.monitor.step(rlStep(1));
  await run.monitor[Symbol.asyncDispose]();
  assert.deepEqual([run.url, names(run.dir)], [undefined, ["report.html"]]);
  assert.equal(viewIn(await Deno.readTextFile(join(run.dir, "report.html"))).state, "stopped");
});

Deno.test("a launch replaces our earlier event file, and leaves other programs' alone", async () => {
  using folder = scratch();
  for (const name of ["1.fgrpo", "2.theirs"]) folder.write("", `tensorboard/events.out.tfevents.${name}`);
  await using _ = await monitored({ start: { dir: folder.dir } });
  assert.match(
    names(folder.path("tensorboard")).join(),
    /^events.out.tfevents.\d{13}.fgrpo,events.out.tfevents.2.theirs$/,
  );
});
