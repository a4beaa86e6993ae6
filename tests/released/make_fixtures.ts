/**
 * Has a checkout of a release write its fixtures: `deno run -A tests/released/make_fixtures.ts CHECKOUT`.
 * See tests/fixtures/released/README.md.
 */
import assert from "node:assert/strict";
import { cpSync, mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { homedir, hostname } from "node:os";
import { basename, join, relative, resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { scratch } from "../support/scratch.ts";
import { filesUnder, FIXTURES, MODELS, parseLines, replaceUnder } from "./fixtures.ts";
import { type Subject, SUBJECTS } from "./subjects.ts";

if (Deno.args.length !== 1) throw new Error("Give the folder of a release's checkout.");
const CHECKOUT = resolve(Deno.args[0]);
const OPTIONS = ["--frozen", "--config", join(CHECKOUT, "deno.json")];

function run(command: string, args: string[], cwd: string): string {
  const { success, stdout, stderr } = new Deno.Command(command, { args, cwd }).outputSync();
  assert.ok(success, `${args.join(" ")} failed:\n${new TextDecoder().decode(stderr)}`);
  return new TextDecoder().decode(stdout);
}

const deno = (cwd: string, command: string, ...args: string[]): string =>
  run(Deno.execPath(), [command, ...OPTIONS, ...args], cwd);
const moduleOf = (path: string): string => JSON.stringify(pathToFileURL(join(CHECKOUT, path)));
const writeJson = (path: string, value: unknown): void => writeFileSync(path, JSON.stringify(value) + "\n");

function writeSubject(dir: string, { source, config, methods }: Subject): void {
  using spare = scratch();
  const fgrpo = (...args: string[]): string => deno(dir, "run", "-A", join(CHECKOUT, "cli/main.ts"), ...args);
  const file = spare.write(source.text, source.name);
  mkdirSync(dir);
  fgrpo("prepare", source.kind, file, "--out", "data", "--sizes", "16,2,6", "--pool-size", "5");
  writeFileSync(join(dir, "config.toml"), config);

  fgrpo("cluster", "config.toml", "--out", "finished");
  deno(
    dir,
    "eval",
    `import { RunStoppedError, train } from ${moduleOf("mod.ts")};
    const abort = new AbortController();
    const onStep = ({ stage, step }) => stage === "rl" && step === 4 && abort.abort();
    const end = await train("config.toml", { out: "interrupted", signal: abort.signal, onStep }).catch((e) => e);
    if (!(end instanceof RunStoppedError)) throw new Error("The run was not interrupted.", { cause: end });`,
  );

  const compare = (names: readonly string[], ...flags: string[]): unknown =>
    JSON.parse(
      fgrpo("compare", "config.toml", "--out", "comparison", "--json", "--methods", `${names}`, ...flags),
    );
  compare(methods);
  cpSync(join(dir, "comparison"), spare.path("comparison"), { recursive: true });
  const extended = compare([...methods, "grpo"], "--resume");
  rmSync(join(dir, "comparison"), { recursive: true });
  cpSync(spare.path("comparison"), join(dir, "comparison"), { recursive: true });

  const data = ["--data", "data/test.jsonl"];
  writeJson(join(dir, "answers.json"), {
    rank: parseLines(fgrpo("rank", ...data, "--model", "finished/model", "--completions")),
    evaluate: JSON.parse(
      fgrpo("evaluate", ...data, "--predictions", "finished/predictions/f-grpo.jsonl", "--json"),
    ),
    extended,
  });
}

/** Copies the shipped configs, and records what each of them, and no config at all, loads to. */
function writeConfigs(root: string): void {
  const names = filesUnder(join(CHECKOUT, "configs")).filter((file) => file.endsWith(".toml"))
    .map((file) => relative(CHECKOUT, file));
  for (const name of names) cpSync(join(CHECKOUT, name), join(root, name));
  const loaded = deno(
    root,
    "eval",
    `import { loadConfig } from ${moduleOf("configs/load.ts")};
    for (const file of [undefined, ...${JSON.stringify(names)}]) {
      console.log(JSON.stringify({ file, config: await loadConfig(file) }));
    }`,
  );
  writeFileSync(join(root, "configs/loaded.jsonl"), loaded);
}

/** The program is written by hand. This shows that it names every export, and that it works on the release. */
function checkProgram(program: string, root: string): void {
  const lists = readFileSync(join(CHECKOUT, "mod.ts"), "utf8").matchAll(/^export (?:type )?\{([^}]*)\}/gm);
  const exported = [...lists].flatMap(([, list]) => list.match(/\w+(?=\s*(,|$))/g) ?? []);
  const imported = /import \{([^}]*)\} from "@fgrpo\/fgrpo"/.exec(readFileSync(program, "utf8"))?.[1].match(
    /\w+/g,
  );
  assert.deepEqual(exported.filter((name) => !imported?.includes(name)), [], "The program lacks exports.");
  using spare = scratch();
  cpSync(program, spare.path("program.ts"));
  deno(spare.dir, "check", "program.ts");
  deno(spare.dir, "run", "-A", "program.ts", join(root, "items/data"));
}

/** Removes secrets and locks, and the large files that nothing reads again. */
function prune(root: string): void {
  for (const file of filesUnder(root)) {
    if (["token", "lock", ".lock", "report.html"].includes(basename(file))) rmSync(file, { force: true });
    if (basename(file) !== "report.json") continue;
    for (const name of ["checkpoints", "weights", "tensorboard"]) {
      rmSync(join(file, "..", name), { recursive: true, force: true });
    }
  }
}

const out = join(FIXTURES, run("git", ["rev-parse", "--short=7", "HEAD"], CHECKOUT).trim());
using root = scratch();
for (const [name, subject] of Object.entries(SUBJECTS)) writeSubject(root.path(name), subject);
writeConfigs(root.dir);
checkProgram(join(out, "program.ts"), root.dir);
prune(root.dir);
replaceUnder(root.dir, { [root.dir]: "{{ROOT}}", [MODELS]: "{{MODELS}}" });

const ofThisMachine = [resolve(root.dir, ".."), homedir(), CHECKOUT, MODELS, JSON.stringify(hostname())];
for (const file of filesUnder(root.dir)) {
  const content = readFileSync(file, "latin1");
  assert.deepEqual(ofThisMachine.filter((text) => content.includes(text)), [], `${file} names this machine.`);
}
for (const name of [...Object.keys(SUBJECTS), "configs"]) {
  rmSync(join(out, name), { recursive: true, force: true });
}
cpSync(root.dir, out, { recursive: true });
console.log(out);
