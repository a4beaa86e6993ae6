import { stopwatch } from "../base/stopwatch.ts";
import type { Example } from "../ranking/example.ts";
import type { Body } from "../runtime/http.ts";
import type { Ranked } from "./answer.ts";
import { RequestMetrics } from "./metrics.ts";
import { parseRequest, type RankRequest } from "./request.ts";
import type { RankerThread } from "./thread.ts";

/** The largest HTTP body or gRPC message. */
export const MAX_REQUEST_BYTES = 4 << 20;
/** Bounds the text in all waiting requests, so that a queue of large ones cannot exhaust memory. */
const MAX_PENDING_CHARACTERS = 16 * MAX_REQUEST_BYTES;

/** The queue is full. The same request may succeed later. */
export class BusyError extends Error {
  override name = "BusyError";
}

/** Puts a bounded queue and metrics in front of the model. HTTP and gRPC share one. */
export class RankService {
  readonly #metrics = new RequestMetrics();
  #pending = 0;
  #characters = 0;

  constructor(private readonly ranker: RankerThread, private readonly maxPending: number) {}

  get retrieves(): boolean {
    return this.ranker.info.retrieves;
  }

  /** @throws InputError if `value` is not a request that this model can take. */
  parse(value: unknown): RankRequest {
    return parseRequest(value, this.ranker.info);
  }

  /** The model's details, and the request counts since the start. */
  get status(): object {
    const { info: model, batches } = this.ranker;
    return { model, requests: { pending: this.#pending, ...this.#metrics.counts, batches } };
  }

  /** The same counts in Prometheus's text format. */
  scrape(): Promise<Body> {
    return this.#metrics.scrape(this.#pending, this.ranker.batches);
  }

  /** @throws BusyError at once, if the queue is full. */
  async rank(request: RankRequest, signal: AbortSignal): Promise<Ranked> {
    const characters = charactersIn(request.example);
    if (this.#pending >= this.maxPending || this.#characters + characters > MAX_PENDING_CHARACTERS) {
      this.#metrics.count({ turnedAway: true });
      throw new BusyError(`The queue is full, with ${this.#pending} requests. Try again shortly.`);
    }
    this.#pending++;
    this.#characters += characters;
    const lap = stopwatch();
    try {
      const ranked = await this.ranker.rank(request, signal);
      this.#metrics.count({ ...ranked, answered: true }, lap());
      return ranked;
    } catch (error) {
      this.#metrics.count({ failed: true });
      throw error;
    } finally {
      this.#pending--;
      this.#characters -= characters;
    }
  }
}

function charactersIn({ query, history, historyTitles = [], candidates, exclude = [] }: Example): number {
  const texts = [
    query,
    ...history,
    ...historyTitles,
    ...exclude,
    ...candidates.flatMap(({ id, title, text }) => [id, title, text]),
  ];
  return texts.reduce((total, { length }) => total + length, 0);
}
