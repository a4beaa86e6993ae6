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
import { filesUnder, FIXTURES, MODELS, parseLines, RELEASES, replaceUnder } from "./fixtures.ts";
import { PROMPTED, type Subject, SUBJECTS } from "./subjects.ts";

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

function writeSubject(
  dir: string,
  { source, files, interruptions = {}, methods, rankFlags = [] }: Subject,
): void {
  using spare = scratch();
  const fgrpo = (...args: string[]): string => deno(dir, "run", "-A", join(CHECKOUT, "cli/main.ts"), ...args);
  mkdirSync(dir);
  for (const [name, text] of Object.entries(files)) writeFileSync(join(dir, name), text);
  const args = source.args.map((arg) => arg in source.files ? spare.write(source.files[arg], arg) : arg);
  fgrpo("prepare", ...args, "--out", "data", "--sizes", "16,2,6", "--pool-size", "5");

  fgrpo("cluster", "config.toml", "--out", "finished");
  for (const [name, { stage, step }] of Object.entries(interruptions)) {
    deno(
      dir,
      "eval",
      `import { RunStoppedError, train } from ${moduleOf("mod.ts")};
      const abort = new AbortController();
      const onStep = ({ stage, step }) => stage === "${stage}" && step === ${step} && abort.abort();
      const end = await train("config.toml", { out: "${name}", signal: abort.signal, onStep }).catch((e) => e);
      if (!(end instanceof RunStoppedError)) throw new Error("The run was not interrupted.", { cause: end });`,
    );
  }

  const data = ["--data", "data/test.jsonl"];
  writeJson(join(dir, "answers.json"), {
    rankFlags,
    rank: parseLines(fgrpo("rank", ...data, "--model", "finished/model", "--completions", ...rankFlags)),
    evaluate: JSON.parse(
      fgrpo("evaluate", ...data, "--predictions", "finished/predictions/f-grpo.jsonl", "--json"),
    ),
    extended: methods && writeComparison(methods),
  });

  /** Stores the comparison of `methods`, and gives its results once `grpo` is added. */
  function writeComparison(methods: readonly string[]): unknown {
    const compare = ["compare", "config.toml", "--out", "comparison", "--json", "--methods"];
    fgrpo(...compare, `${methods}`);
    cpSync(join(dir, "comparison"), spare.path("comparison"), { recursive: true });
    const extended = fgrpo(...compare, `${methods},grpo`, "--resume");
    rmSync(join(dir, "comparison"), { recursive: true });
    cpSync(spare.path("comparison"), join(dir, "comparison"), { recursive: true });
    return JSON.parse(extended);
  }
}

/** Copies the shipped configs, and records what each of them, and no config at all, comes to under `cluster`. */
function writeConfigs(root: string): void {
  const names = filesUnder(join(CHECKOUT, "configs")).filter((file) => file.endsWith(".toml"))
    .map((file) => relative(CHECKOUT, file));
  for (const name of names) cpSync(join(CHECKOUT, name), join(root, name));
  const loaded = deno(
    root,
    "eval",
    `import { loadConfig } from ${moduleOf("coordinator/config.ts")};
    for (const file of [undefined, ...${JSON.stringify(names)}]) {
      console.log(JSON.stringify({ file, config: await loadConfig(file) }));
    }`,
  );
  writeFileSync(join(root, "configs/loaded.jsonl"), loaded);
}

/** Records the messages and a completion of each built-in prompt. */
function writePrompts(root: string): void {
  const prompts = deno(
    root,
    "eval",
    `import { parseConfig } from ${moduleOf("configs/load.ts")};
    import { parseExample } from ${moduleOf("data/examples.ts")};
    import { writeCompletion } from ${moduleOf("ranking/names.ts")};
    import { openingMessages, writePrompt } from ${moduleOf("ranking/prompts.ts")};
    import { narrowPool } from ${moduleOf("ranking/targets.ts")};
    const cases = [];
    for (const { example, answer } of ${JSON.stringify(PROMPTED)})
    for (const version of [undefined, 1, 2, 3])
    for (const names of version ? [undefined, "title"] : [undefined])
    for (const format of ["two-block", "rank-only", "select", "rank-slate"]) {
      const settings = { prompt: { format, version, names }, reward: { slate_cap: 3, rank_cap: 2 } };
      const config = parseConfig({ ...settings, model: { path: "model" } });
      const whole = parseExample(example, "example");
      const shown = format === "rank-slate" ? narrowPool(whole, answer.slate) : whole;
      const messages = [...openingMessages(shown.task, config), { role: "user", content: writePrompt(shown, config) }];
      const completion = writeCompletion(shown, answer, format, config.prompt);
      cases.push({ task: shown.task, ...settings, example, answer, messages, completion });
    }
    console.log("[\\n" + cases.map((one) => JSON.stringify(one)).join(",\\n") + "\\n]");`,
  );
  writeFileSync(join(root, "prompts.json"), prompts);
}

/** The programs are written by hand. This shows that they name every export, and that `program` works on the release. */
function checkProgram(program: string, root: string): void {
  const lists = readFileSync(join(CHECKOUT, "mod.ts"), "utf8").matchAll(/^export (?:type )?\{([^}]*)\}/gm);
  const exported = [...lists].flatMap(([, list]) => list.match(/\w+(?=\s*(,|$))/g) ?? []);
  const imported = RELEASES.map((release) => readFileSync(join(FIXTURES, release, "program.ts"), "utf8"))
    .flatMap((text) => /import \{([^}]*)\} from "@fgrpo\/fgrpo"/.exec(text)?.[1].match(/\w+/g) ?? []);
  assert.deepEqual(exported.filter((name) => !imported.includes(name)), [], "The programs lack exports.");
  using spare = scratch();
  cpSync(root, spare.dir, { recursive: true });
  cpSync(program, spare.path("program.ts"));
  deno(spare.dir, "check", "program.ts");
  deno(spare.dir, "run", "-A", "program.ts");
}

/** Removes secrets and locks, and the large files that nothing reads again. */
function prune(root: string): void {
  for (const file of filesUnder(root)) {
    if (["token", "dashboard.url", "lock", ".lock", "report.html"].includes(basename(file))) {
      rmSync(file, { force: true });
    }
    if (basename(file) !== "report.json") continue;
    for (const name of ["checkpoints", "weights", "recommender", "tensorboard"]) {
      rmSync(join(file, "..", name), { recursive: true, force: true });
    }
  }
}

const out = join(FIXTURES, run("git", ["rev-parse", "--short=7", "HEAD"], CHECKOUT).trim());
using root = scratch();
for (const [name, subject] of Object.entries(SUBJECTS)) writeSubject(root.path(name), subject);
writeConfigs(root.dir);
writePrompts(root.dir);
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
