/**
 * Inter-op parallelism: runs programs that do not depend on each other side by side, each on a share of the threads.
 * That is faster than sharing out every operator, which moves its values from one core's cache to another's. Results
 * are the same either way.
 */
import { once } from "node:events";
import { Worker } from "node:worker_threads";
import { range, sum } from "../../base/lists.ts";
import { QUEUED_BYTES } from "../backend.ts";
import type { Compiled } from "./compiled.ts";
import { type Call, makeCall } from "./library.ts";
import type { CpuTensor } from "./tensor.ts";

/** A program whose matmuls take fewer operations than this is not worth a message to another thread. */
const MIN_WORK = 5e7;

/** A program with a temporary of more values runs alone. Two would take much memory, and no cache holds one anyway. */
const LARGEST_TEMPORARY = 2 ** 24;

/** How far the queue looks ahead of the oldest unfinished program, unless `QUEUED_BYTES` stops it sooner. */
const WINDOW = 256;

/** Past two workers, there is one for this many threads. */
const THREADS_PER_WORKER = 4;

/** A program with its tensors. The outputs have no values until it has run. */
export interface Job {
  readonly compiled: Compiled;
  readonly inputs: readonly CpuTensor[];
  readonly outputs: readonly CpuTensor[];
}

/** Whether two jobs take about equally long. Otherwise the shorter would leave its threads idle. */
function haveSimilarCost(shorter: Job, longer: Job): boolean {
  return shorter.compiled.matmulWork >= Math.max(MIN_WORK, 2 / 3 * longer.compiled.matmulWork);
}

export class Queue implements AsyncDisposable {
  readonly #workers: readonly InterOpWorker[];
  /** From the oldest unfinished job on, in the order given. */
  readonly #window: Job[] = [];
  readonly #waiting = new Set<Job>();
  readonly #running = new Map<InterOpWorker, { job: Job; done: Promise<void> }>();
  #failure?: unknown;

  constructor(private readonly threads: number) {
    const count = Math.max(2, Math.floor(threads / THREADS_PER_WORKER));
    this.#workers = range(count).map((index) =>
      new InterOpWorker(`worker ${index}`, Math.floor((threads + count - 1 - index) / count))
    );
  }

  /** Runs `job` now or later. The failure of a job that ran later comes from whichever call is waiting then. */
  async add(job: Job): Promise<void> {
    const isShort = job.compiled.matmulWork < MIN_WORK;
    const isLarge = job.compiled.largestTemporary > LARGEST_TEMPORARY;
    if (isLarge) await this.finish();
    if (this.threads === 1 || isLarge || (isShort && this.#window.length === 0)) return this.#runHere(job);
    for (const tensor of [...job.inputs, ...job.outputs]) tensor.retain();
    this.#window.push(job);
    this.#waiting.add(job);
    while (this.#isFull) await this.#advance();
  }

  uses(compiled: Compiled): boolean {
    return this.#window.some((job) => job.compiled === compiled);
  }

  async finish(): Promise<void> {
    while (this.#window.length > 0) await this.#advance();
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#abandon();
    for (const worker of this.#workers) await worker[Symbol.asyncDispose]();
  }

  get #isFull(): boolean {
    return this.#window.length > WINDOW ||
      sum(this.#window.map(({ compiled }) => compiled.outputBytes)) > QUEUED_BYTES;
  }

  /** Waits for one job to end. A job gets all the threads unless another of similar cost is ready. */
  async #advance(): Promise<void> {
    try {
      const ready = this.#ready();
      const [shortest, next] = ready.toSorted((a, b) => a.compiled.matmulWork - b.compiled.matmulWork);
      if (this.#running.size === 0 && !(next && haveSimilarCost(shortest, next))) {
        // If none is ready, an input of the oldest was never computed, and running it throws that error.
        const job = shortest ?? this.#window[0];
        this.#runHere(job);
        this.#end(job);
      } else {
        const idle = this.#workers.filter((worker) => !this.#running.has(worker));
        while (idle.length > 0 && ready.length > 0) {
          const share = idle.splice(0, Math.ceil(idle.length / ready.length));
          this.#start(ready.shift()!, share);
        }
        await Promise.race(this.#running.values().map(({ done }) => done));
        if (this.#failure) throw this.#failure;
      }
    } catch (error) {
      await this.#abandon();
      throw error;
    }
  }

  #ready(): Job[] {
    const isReady = ({ inputs }: Job): boolean => inputs.every((tensor) => tensor.isComputed);
    return this.#waiting.values().filter(isReady).take(this.#workers.length).toArray();
  }

  #runHere({ compiled, inputs, outputs }: Job): void {
    compiled.deliver(makeCall(compiled.call(inputs, this.threads)), outputs);
  }

  /** The first of `workers` makes the call, on the threads of them all. */
  #start(job: Job, workers: readonly InterOpWorker[]): void {
    const threads = sum(workers.map(({ threads }) => threads));
    const done = workers[0].make(job.compiled.call(job.inputs, threads, workers[0].name))
      .then((values) => job.compiled.deliver(values, job.outputs))
      .catch((error) => this.#failure ??= error)
      .then(() => {
        for (const worker of workers) this.#running.delete(worker);
        this.#end(job);
      });
    this.#waiting.delete(job);
    for (const worker of workers) this.#running.set(worker, { job, done });
  }

  #end(job: Job): void {
    this.#waiting.delete(job);
    for (const tensor of [...job.inputs, ...job.outputs]) tensor.release();
    const unfinished = (job: Job): boolean =>
      this.#waiting.has(job) || this.#running.values().some((running) => running.job === job);
    while (this.#window.length > 0 && !unfinished(this.#window[0])) this.#window.shift();
  }

  /** Drops the jobs that have not started. Their outputs never get values. */
  async #abandon(): Promise<void> {
    for (const job of this.#waiting) this.#end(job);
    await Promise.all(this.#running.values().map(({ done }) => done));
    this.#failure = undefined;
  }
}

/** Makes calls on a thread of its own, one at a time. */
export class InterOpWorker implements AsyncDisposable {
  #worker?: Worker;

  constructor(readonly name: string, readonly threads: number) {}

  async make(call: Call): Promise<BigUint64Array> {
    // Started late, so that it inherits the flush-to-zero mode that loading the first graph sets.
    const worker = this.#worker ??= new Worker(new URL("./inter_op_main.ts", import.meta.url));
    worker.ref();
    worker.postMessage(call);
    const [answer] = await once(worker, "message").catch((error) => {
      this.#worker = undefined;
      throw error;
    });
    worker.unref();
    if (typeof answer === "string") throw new Error(answer);
    return answer;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#worker?.terminate();
  }
}
