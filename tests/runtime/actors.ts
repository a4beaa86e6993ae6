/** The actors that the runtime's tests spawn. */
import { InputError } from "../../base/errors.ts";
import { checksumOf } from "../../runtime/checksum.ts";
import { actorContext, callSignal } from "../../runtime/context.ts";
import type { Ref } from "../../runtime/mod.ts";

export class Probe {
  static readonly module = import.meta.url;
  readonly #news = actorContext().subscribe("news");
  readonly #log: unknown[] = [];
  #running = 0;

  constructor(private total = 0, private readonly farewellFile?: string) {
    if (total < 0) throw new InputError("The total must not be negative.");
  }

  add(amount: number) {
    return this.total += amount;
  }

  note(value: unknown) {
    this.#log.push(value);
  }

  notes() {
    return this.#log;
  }

  echo<T>(value: T) {
    return value;
  }

  whoami() {
    return { pid: Deno.pid, name: actorContext().name, restarts: actorContext().restarts };
  }

  env(name: string) {
    return Deno.env.get(name);
  }

  report(state: Record<string, unknown>) {
    actorContext().report(state);
  }

  fail(message: string) {
    throw new RangeError(message);
  }

  failInDetail() {
    const cause = new AggregateError([new TypeError("inner")], "several");
    throw Object.assign(new Error("outer", { cause }), {
      code: "E_OUTER",
      rows: new Map([[1, 2n]]),
      retry() {},
    });
  }

  async addTo({ others: [other] }, amount: number) {
    return await other.add(amount);
  }

  async put(value: unknown) {
    return (await actorContext().cluster()).put(value);
  }

  async *count(upTo: number, failAt?: number) {
    try {
      for (let number = 1; number <= upTo; number++) {
        if (number === failAt) throw new RangeError(`not ${number}`);
        this.#log.push(number);
        yield number;
      }
    } finally {
      this.#log.push("ended");
    }
  }

  unsendable() {
    return () => {};
  }

  /** Holds the thread, as a long computation does, and gives this process's id. */
  block(ms: number, label = "") {
    actorContext().report({ blocked: label });
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
    this.#log.push(label);
    return Deno.pid;
  }

  /** Blocks until `file` exists. */
  blockUntil(file: string) {
    actorContext().report({ blocked: file });
    const exists = () => {
      try {
        return Boolean(Deno.statSync(file));
      } catch {
        return false;
      }
    };
    while (!exists()) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 10);
    return Deno.pid;
  }

  /** How many calls were under way at once. */
  async overlap(ms: number) {
    const running = ++this.#running;
    await new Promise((resolve) => setTimeout(resolve, ms));
    this.#running--;
    return running;
  }

  async untilCancelled() {
    const signal = callSignal();
    actorContext().report({ waiting: true });
    await new Promise((resolve) => signal.addEventListener("abort", resolve));
    this.#log.push("cancelled");
  }

  crash() {
    Deno.kill(Deno.pid, "SIGKILL");
  }

  crashOnce() {
    if (actorContext().restarts === 0) this.crash();
    return "survived";
  }

  exit(code: number) {
    Deno.exit(code);
  }

  throwLater(message: string) {
    Promise.reject(new Error(message));
  }

  async take(version: number) {
    const blob = await this.#news.take(version);
    return blob && { size: blob.bytes.length, checksum: checksumOf(blob.bytes) };
  }

  publish(version: number, bytes: Uint8Array) {
    return actorContext().broadcast("replies", version, bytes);
  }

  async lengthOf(ref: Ref<Uint8Array>) {
    return (await (await actorContext().cluster()).get(ref)).length;
  }

  async addThrough(name: string, amount: number): Promise<number> {
    return await (await (await actorContext().cluster()).actor<Probe>(name)).add(amount);
  }

  [Symbol.dispose]() {
    if (this.farewellFile) Deno.writeTextFileSync(this.farewellFile, "disposed");
  }
}
