import { fileURLToPath } from "node:url";
import { InputError, messageOf } from "../../base/errors.ts";
import { candidateToJson } from "../../data/candidates.ts";
import { exampleToJson } from "../../data/examples.ts";
import { linesOf } from "../../runtime/lines.ts";
import type { Responder } from "../reward.ts";
import { earnedFrom, type ModuleRequest } from "./messages.ts";

const BRIDGE = fileURLToPath(new URL("./bridge.py", import.meta.url));
/** Begins each of the bridge's lines. Python may print before the bridge takes over its output. */
const MARK = "\x1e";

interface Line {
  readonly id: number;
  readonly reply?: unknown;
  /** The fields of an error, as `failureOf` reads them. */
  readonly error?: { readonly message: string; readonly stack: string };
}

/** Calls a Python module through bridge.py, in a child of the actor's process, which ends with it. */
export class PythonModule implements Responder<ModuleRequest, unknown> {
  readonly #waiting = new Map<number, (line: Line) => void>();
  #input!: WritableStreamDefaultWriter<Uint8Array>;
  #count = 0;

  constructor(
    private readonly path: string,
    private readonly python: string,
    private readonly threads: number,
  ) {}

  async start(): Promise<void> {
    const child = this.#spawn();
    this.#input = child.stdin.getWriter();
    const loaded = new Promise<Line>((resolve) => this.#waiting.set(0, resolve));
    this.#read(child.stdout);
    const died = child.status.then(({ code }) => ({
      error: { stack: `${this.python} exited with code ${code}.` },
    }));
    const { error } = await Promise.race([loaded, died]);
    if (error) throw new InputError(`reward.module: cannot load ${this.path}: ${error.stack}`);
    // The client then starts both anew.
    child.status.then(({ code }) => Deno.exit(code));
  }

  async respond(request: ModuleRequest): Promise<unknown> {
    const id = ++this.#count;
    const answered = new Promise<Line>((resolve) => this.#waiting.set(id, resolve));
    // Writing fails only if Python has ended, and the actor then ends too.
    this.#input.write(new TextEncoder().encode(JSON.stringify({ id, ...toJson(request) }) + "\n")).catch(
      () => {},
    );
    const { reply, error } = await answered;
    if (error) throw Object.assign(new Error(), error);
    return "input" in request ? earnedFrom(reply) : reply;
  }

  #spawn(): Deno.ChildProcess {
    const args = ["-B", BRIDGE, this.path, String(this.threads)];
    try {
      return new Deno.Command(this.python, { args, stdin: "piped", stdout: "piped" }).spawn();
    } catch (error) {
      throw new InputError(`reward.python: cannot run ${this.python}: ${messageOf(error)}`);
    }
  }

  async #read(output: ReadableStream<Uint8Array>): Promise<void> {
    for await (const text of linesOf(output)) {
      const [printed, json] = text.split(MARK);
      if (printed) console.error(printed);
      if (!json) continue;
      const line: Line = JSON.parse(json);
      this.#waiting.get(line.id)?.(line);
      this.#waiting.delete(line.id);
    }
  }
}

/** Examples and candidates go as the data's files have them. */
function toJson(request: ModuleRequest): object {
  if (request.kind === "describe" || request.kind === "advantages") return request;
  if (request.kind === "heuristic") {
    const pool = request.pool.map((candidate) => ({ ...candidateToJson(candidate), score: candidate.score }));
    return { ...request, pool, example: exampleToJson(request.example) };
  }
  const { example } = request.input;
  return { ...request, input: { ...request.input, example: example && exampleToJson(example) } };
}
