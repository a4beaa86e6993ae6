import { once } from "node:events";
import { Worker } from "node:worker_threads";
import type { Call } from "./call.ts";

/** Makes calls on a thread of its own, one at a time. */
export class InterOpWorker implements AsyncDisposable {
  #worker?: Worker;

  constructor(readonly name: string, readonly threads: number) {}

  async make(call: Call): Promise<BigUint64Array> {
    // Not started sooner: a thread inherits the flushing of tiny numbers, which begins when a graph is first loaded.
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
