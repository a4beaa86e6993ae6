import { stopwatch } from "../base/stopwatch.ts";
import type { Body } from "../runtime/http.ts";
import type { Ranked } from "./answer.ts";
import { RequestMetrics } from "./metrics.ts";
import type { RankRequest, RequestRules } from "./request.ts";
import type { ServedModel } from "./served_model.ts";

/** The largest HTTP body or gRPC message. */
export const MAX_REQUEST_BYTES = 4 << 20;
/** Bounds all requests that are arriving or waiting, so that many large ones cannot exhaust memory. */
const MAX_PENDING_BYTES = 16 * MAX_REQUEST_BYTES;

/** The queue is full. The same request may succeed later. */
export class BusyError extends Error {
  override name = "BusyError";
}

/** One request's share of the queue's bytes, until it is disposed. */
export interface Reservation extends Disposable {
  /** @throws BusyError if there is no room for `bytes` more. It then holds nothing. */
  grow(bytes: number): void;
}

/** Puts a bounded queue and metrics in front of the model. HTTP and gRPC share one. */
export class RankService {
  readonly #metrics = new RequestMetrics();
  #pending = 0;
  #bytes = 0;

  constructor(private readonly model: ServedModel, private readonly maxPending: number) {}

  get rules(): RequestRules {
    return this.model.info;
  }

  /** The model's details, and the request counts since the start. */
  get status(): object {
    const { info: model, batches, reloadError } = this.model;
    return { model, reloadError, requests: { pending: this.#pending, ...this.#metrics.counts, batches } };
  }

  /** The same counts in Prometheus's text format. */
  scrape(): Promise<Body> {
    return this.#metrics.scrape(this.#pending, this.model.batches);
  }

  reserve(): Reservation {
    let held = 0;
    const release = (): void => {
      this.#bytes -= held;
      held = 0;
    };
    const grow = (bytes: number): void => {
      held += bytes;
      if ((this.#bytes += bytes) <= MAX_PENDING_BYTES) return;
      release();
      this.#turnAway();
    };
    return { grow, [Symbol.dispose]: release };
  }

  /** @throws BusyError at once, if the queue is full. */
  async rank(request: RankRequest, signal: AbortSignal): Promise<Ranked> {
    if (this.#pending >= this.maxPending) this.#turnAway();
    this.#pending++;
    const lap = stopwatch();
    try {
      const ranked = await this.model.rank(request, signal);
      this.#metrics.count({ ...ranked, answered: true }, lap());
      return ranked;
    } catch (error) {
      this.#metrics.count({ failed: true });
      throw error;
    } finally {
      this.#pending--;
    }
  }

  #turnAway(): never {
    this.#metrics.count({ turnedAway: true });
    throw new BusyError(`The queue is full, with ${this.#pending} requests. Try again shortly.`);
  }
}
