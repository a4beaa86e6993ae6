/** TRL's GRPOTrainer in a process of its own, which takes a step whenever it is asked. */
import { availableParallelism, totalmem } from "node:os";
import { fileURLToPath } from "node:url";
import { deviceEnvironment, placeLearner } from "../compute/placement.ts";
import type { Precision } from "../configs/schema/compute.ts";
import { openingMessages, writePrompt } from "../ranking/prompts.ts";
import { linesOf } from "../runtime/lines.ts";
import { pythonWithTorch } from "../scripts/python.ts";
import { watchMemory } from "./measure.ts";
import type { Steps } from "./rl_step.ts";

/** TRL is stopped past this share of the machine's memory, before the system would end some other process. */
const MEMORY_SHARE = 0.8;
const SCRIPT = fileURLToPath(new URL("./trl_step.py", import.meta.url));

export interface TrlSettings {
  readonly precision: Precision;
  readonly sequencesPerPass: number;
  readonly compile: boolean;
}

export interface TrlStep {
  readonly sample: number;
  readonly learn: number;
  readonly promptTokens: number;
  readonly generatedTokens: number;
}

/** PyTorch's version, and its peak matmul rate in each precision. */
export async function describeTorch(): Promise<{ versions: string; gflops: Record<Precision, number> }> {
  return JSON.parse(await (await pythonWithTorch()).run([SCRIPT]));
}

export class Trl implements AsyncDisposable {
  readonly #lines: AsyncIterator<string>;
  readonly #memory: ReturnType<typeof watchMemory>;
  readonly #input: WritableStreamDefaultWriter<Uint8Array>;
  readonly #errors: Promise<string>;

  private constructor(private readonly child: Deno.ChildProcess) {
    this.#lines = linesOf(child.stdout)[Symbol.asyncIterator]();
    this.#input = child.stdin.getWriter();
    this.#errors = new Response(child.stderr).text();
    this.#memory = watchMemory(
      child.pid,
      (bytes) => bytes > MEMORY_SHARE * totalmem() && child.kill("SIGKILL"),
    );
  }

  static async start({ config, examples }: Steps, settings: TrlSettings): Promise<Trl> {
    const { model, rollout, lora } = config;
    const placement = placeLearner(config);
    const job = {
      ...settings,
      onGpu: placement.device !== "cpu",
      model: model.path,
      prompts: examples.map((
        example,
      ) => [...openingMessages(example.task, config), {
        role: "user",
        content: writePrompt(example, config),
      }]),
      groupSize: rollout.group_size,
      completionTokens: rollout.max_tokens,
      temperature: rollout.temperature,
      topP: rollout.top_p,
      loraRank: lora.rank,
      loraAlpha: lora.alpha,
      threads: availableParallelism(),
    };
    const python = await pythonWithTorch();
    // TRL gets our learner's GPU, or its huge pages.
    const env = { ...python.env, ...deviceEnvironment(placement, Deno.env.toObject()) };
    const options: Deno.CommandOptions = {
      args: [SCRIPT, "train"],
      env,
      stdin: "piped",
      stdout: "piped",
      stderr: "piped",
    };
    const trl = new Trl(new Deno.Command(python.executable, options).spawn());
    await trl.#ask(JSON.stringify(job));
    return trl;
  }

  get peakMB(): number {
    return this.#memory.peakBytes / 1e6;
  }

  /** `undefined` if it ran out of memory. */
  async step(): Promise<TrlStep | undefined> {
    const line = await this.#ask("");
    return line === undefined ? undefined : JSON.parse(line);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#memory[Symbol.dispose]();
    await this.#input.close().catch(() => {});
    await this.child.status;
  }

  async #ask(line: string): Promise<string | undefined> {
    await this.#input.write(new TextEncoder().encode(`${line}\n`));
    const { done, value } = await this.#lines.next();
    if (!done) return value;
    this.#memory[Symbol.dispose]();
    if ((await this.child.status).signal !== "SIGKILL") throw new Error(`TRL failed:\n${await this.#errors}`);
  }
}
