import assert from "node:assert/strict";
import { once } from "node:events";
import { readdirSync } from "node:fs";
import { createServer, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import { strToU8, zipSync } from "fflate";
import { writeAtomically } from "../../base/files.ts";
import { mapValues } from "../../base/lists.ts";
import { loadDataset } from "../../data/dataset.ts";
import { requireEmptyFolder, writeFolder } from "../../data/output.ts";
import { prepare } from "../../data/prepare.ts";
import type { PrepareOptions } from "../../data/settings.ts";
import { fgrpo } from "../support/cli.ts";
import { refused, scratch } from "../support/scratch.ts";
import { inventEvents, logOf, movielensFiles } from "./fixtures.ts";

const EVENTS = inventEvents();

Deno.test("the command says what it read, skipped and wrote, and training can load the folder", async () => {
  using files = scratch();
  files.write(logOf(EVENTS) + "1,a,3,\x1b[2J\n", "log.csv");
  const args = [
    "prepare",
    "interactions",
    "log.csv",
    "--out",
    "new/data",
    "--seed",
    "5",
    "--sizes",
    "50,10,20",
  ];
  const { code, stdout } = await fgrpo(args, { cwd: files.dir });
  assert.equal(code, 0);
  assert.match(stdout, /^read +161 rows from log.csv \(user "user", item "item", time "timestamp"\)$/m);
  assert.match(
    stdout,
    /^skipped +rows with a time that cannot be read: 1 \(first at log.csv line 162: "\\u001b\[2J"\)$/m,
  );
  assert.match(stdout, /^wrote +50 train, 10 validation, 20 test examples to new\/data$/m);
  const { fingerprint, train } = await loadDataset({ dir: files.path("new/data") });
  assert.equal(train.length, 50);
  const { version, source, settings } = JSON.parse(
    Deno.readTextFileSync(files.path("new/data/manifest.json")),
  );
  assert.deepEqual([version, source, settings.seed], [2, "log.csv", 5]);

  const again = await fgrpo([...args, "--seed", "6"], { cwd: files.dir });
  assert.deepEqual([again.code, again.stdout], [2, ""]);
  assert.match(again.stderr, /already holds files/);
  assert.equal((await loadDataset({ dir: files.path("new/data") })).fingerprint, fingerprint);
});

Deno.test("a folder is written whole or not at all, and never over another's files", async () => {
  using files = scratch();
  Deno.mkdirSync(files.path("empty"));
  const fill = (staging: string) => Deno.writeTextFile(`${staging}/a`, "ours");
  for (const name of ["new", "empty"]) {
    const failing = writeFolder(
      files.path(name),
      (staging) => fill(staging).then(() => Promise.reject(new Error("full"))),
    );
    await assert.rejects(failing, /full/);
    assert.deepEqual(readdirSync(files.dir, { recursive: true }), ["empty"]);
  }
  for (const name of ["new", "empty"]) {
    const overtaken = writeFolder(
      files.path(name),
      (staging) => fill(staging).then(() => files.write("theirs", `${name}/a`)),
    );
    await refused(overtaken, /Name a new folder/);
    assert.equal(Deno.readTextFileSync(files.path(`${name}/a`)), "theirs");
    Deno.removeSync(files.path(`${name}/a`));
    await writeFolder(files.path(name), fill);
    assert.deepEqual(readdirSync(files.path(name)), ["a"]);
  }
});

Deno.test("a killed command's draft is cleared by the next, and a running one's is not", async () => {
  using files = scratch();
  Deno.mkdirSync(files.path("empty"));
  const module = JSON.stringify(import.meta.resolve("../../data/output.ts"));
  for (const out of [files.path("new"), files.path("empty")]) {
    const script = `import { writeFolder } from ${module};
      await writeFolder(Deno.args[0], async (draft) => {
        await Deno.writeTextFile(draft + "/a", "half");
        console.log("writing");
        await new Promise((done) => setTimeout(done, 60_000));
      });`;
    await using writer = new Deno.Command(Deno.execPath(), { args: ["eval", script, out], stdout: "piped" })
      .spawn();
    for await (const _ of writer.stdout) break;
    const drafts = () =>
      readdirSync(files.dir, { recursive: true }).filter((name) => name.endsWith(".partial/a"));
    await requireEmptyFolder(out).catch(() => {});
    assert.equal(drafts().length, 1);
    writer.kill("SIGKILL");
    await writer.status;
    await requireEmptyFolder(out);
    assert.deepEqual(drafts(), []);
  }
});

Deno.test("a full disk is reported with the folder", { ignore: Deno.build.os !== "linux" }, async () => {
  using files = scratch();
  const fill = (draft: string) => {
    Deno.symlinkSync("/dev/full", `${draft}/a.${Deno.pid}.partial`);
    return writeAtomically(`${draft}/a`, ["streamed"]);
  };
  await assert.rejects(writeFolder(files.path("data"), fill), /data cannot be written, since its disk/);
  assert.deepEqual(readdirSync(files.dir), []);
});

Deno.test("wrong flags are refused by name, before anything is written", async () => {
  using files = scratch();
  const log = files.write(logOf(EVENTS), "log.csv");
  const wrong: [string, object, RegExp][] = [
    ["interaction", {}, /Did you mean "interactions"/],
    ["interactions", { seed: "x" }, /--seed takes a whole number from 0 .*, not "x"/],
    ["interactions", { poolSize: 1 }, /--pool-size takes a whole number from 2 to 1000/],
    ["interactions", { sizes: [1, 2] }, /--sizes takes three numbers/],
    ["interactions", { dateOrder: "us" }, /--date-order takes dmy, mdy or ymd/],
    ["interactions", { minHistory: 11, maxHistory: 10 }, /over --max-history 10/],
    ["interactions", { passageWords: 5 }, /--passage-words is for hotpotqa, musique, queries/],
    ["interactions", { download: true }, /nothing to download/],
    ["movielens", { download: true }, /--download knows ml-100k/],
  ];
  for (const [kind, options, message] of wrong) {
    await refused(prepare(kind, log, files.path("out"), options as PrepareOptions), message);
  }
  await refused(prepare("interactions", log, log), /is not a folder/);
  await refused(prepare("interactions", files.path(), files.path("out")), /no such file or folder/);
  assert.deepEqual(readdirSync(files.dir), ["log.csv"]);
});

Deno.test("a download is explicit, shows its terms, keeps nothing broken and is fetched once", async () => {
  using files = scratch();
  const zip = zipSync({
    "ml-latest-small": mapValues(movielensFiles(EVENTS).latest, (text) => strToU8(text)),
  });
  let reply = (response: ServerResponse): unknown => response.end(zip);
  const requests: string[] = [];
  await using server = createServer((request, response) => requests.push(request.url!) && reply(response));
  await once(server.listen(0, "127.0.0.1"), "listening");
  const mirror = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  const env = { FGRPO_CACHE: files.path("cache"), NO_PROXY: "127.0.0.1", HTTPS_PROXY: mirror };
  const run = (out: string, ...flags: string[]) =>
    fgrpo(["prepare", "movielens", "ml-latest-small", "--out", out, ...flags], { cwd: files.dir, env });
  const download = (out: string) => run(out, "--download", "--mirror", `${mirror}/sets/`);

  const unasked = await run("a");
  assert.deepEqual([unasked.code, requests], [2, []]);
  assert.match(unasked.stderr, /Add --download[^]*Terms: Research use/);
  const faults: [typeof reply, RegExp][] = [
    [(response) => response.writeHead(404).end(), /answered 404/],
    [(response) => response.end("<html>Sign in</html>"), /such as a web page/],
    [
      (response) =>
        response.writeHead(200, { "content-length": zip.length }).write(
          zip.subarray(0, 99),
          () => response.destroy(),
        ),
      /Could not download/,
    ],
  ];
  for (const [fault, cause] of faults) {
    reply = fault;
    const { code, stderr } = await download("a");
    assert.equal(code, 1);
    assert.match(stderr, cause);
    assert.deepEqual(
      readdirSync(files.dir, { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile()),
      [],
    );
  }
  reply = (response) => response.end(zip);
  requests.length = 0;
  for (const out of ["a", "b"]) {
    const { code, stderr } = await download(out);
    assert.equal(code, 0, stderr);
    assert.match(stderr, /GroupLens.*\nTerms: Research use/);
    assert.match(
      JSON.parse(Deno.readTextFileSync(files.path(`${out}/manifest.json`))).credit,
      /Harper and Konstan/,
    );
  }
  assert.deepEqual(requests, ["/sets/ml-latest-small.zip"]);
});
