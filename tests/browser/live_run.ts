import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { range } from "../../base/lists.ts";
import { Random } from "../../base/random.ts";
import { until } from "../support/runtime.ts";
import { jsonLines, type scratch } from "../support/scratch.ts";

const ROOT = fileURLToPath(new URL("../../", import.meta.url));

/** Names that would break a careless page. All are in every pool, and the first is always relevant. */
export const AWKWARD = [
  "<script>",
  "</script><script>alert(1)</script>",
  "<img src=x onerror=alert(2)>",
  "<!-- &amp; $& ${x}",
  "فيروز",
  "W".repeat(150),
];

export const RL_STEPS = 60;

/** Writes a small run's data and config. Its RL steps are slow until `hurry` is called, so that it can be watched. */
export function prepareRun(folder: ReturnType<typeof scratch>) {
  const random = new Random("browser");
  const bands = range(30).map((index) => `Band ${index}`);
  for (const [split, size] of Object.entries({ train: 200, validation: 16, test: 16 })) {
    const examples = range(size).map((index) => {
      const [next, ...others] = random.sample(bands, 12);
      const candidates = random.shuffled([...AWKWARD, next, ...others.slice(3)]);
      return {
        id: `<b>${split}-${index}`,
        history: [...AWKWARD.slice(1), ...others.slice(0, 3)],
        candidates,
        relevant: [AWKWARD[0], next],
      };
    });
    folder.write(jsonLines(examples), `data/${split}.jsonl`);
  }
  folder.write(
    `import { existsSync } from "node:fs";
    export async function slate({ builtIn }) {
      if (!existsSync(new URL("hurry", import.meta.url))) await new Promise((resolve) => setTimeout(resolve, 2000));
      return builtIn;
    }`,
    "reward.js",
  );
  const config = folder.write(
    `data.dir = "data"
    reward.module = "reward.js"
    model.policy = "item"
    pretrain = { steps = 10, batch_size = 16 }
    warm_start = { steps = 10, batch_size = 8 }
    train = { steps = ${RL_STEPS}, prompts_per_step = 2 }
    validation.every = 4
    checkpoint.every = 2`,
    "config.toml",
  );
  return { config, dir: folder.path("run"), hurry: () => folder.write("", "hurry") };
}

/** Starts `fgrpo cluster`, and waits for the address that it prints. */
export async function launch(args: string[]) {
  const child = new Deno.Command(Deno.execPath(), {
    args: ["run", "-A", "--config", join(ROOT, "deno.json"), join(ROOT, "cli/main.ts"), "cluster", ...args],
    stdout: "null",
    stderr: "piped",
    signal: AbortSignal.timeout(600_000),
  }).spawn();
  let [log, ended] = ["", false];
  const read = child.stderr.pipeThrough(new TextDecoderStream())
    .pipeTo(new WritableStream({ write: (text) => void (log += text) })).then(() => ended = true);
  const address = () => /Dashboard +(http\S+)/.exec(log)?.[1];
  await until(() => ended || address(), 300_000);
  if (ended) throw new Error(log);
  return {
    url: address()!,
    child,
    log: () => log,
    async [Symbol.asyncDispose]() {
      if (!ended) child.kill("SIGINT");
      await Promise.all([child.status, read]);
    },
  };
}
