import type { Example } from "../ranking/example.ts";
import type { Ranked } from "./answer.ts";
import { parseRequest, type RankRequest } from "./request.ts";
import type { RankerThread } from "./thread.ts";

/** Of a request's body or message. */
export const MAX_REQUEST_BYTES = 4 << 20;
/** Of all requests that wait, so that a queue of large ones cannot exhaust memory. */
const MAX_PENDING_CHARACTERS = 16 * MAX_REQUEST_BYTES;

/** The queue is full. The same request may succeed later. */
export class BusyError extends Error {
  override name = "BusyError";
}

/** The model as both protocols share it: behind a bounded queue, and counted. */
export class RankService {
  readonly #counts = { pending: 0, answered: 0, repaired: 0, filled: 0, turnedAway: 0 };
  #characters = 0;

  constructor(private readonly ranker: RankerThread, private readonly maxPending: number) {}

  get retrieves(): boolean {
    return this.ranker.info.retrieves;
  }

  /** @throws InputError if `value` is not a request that this model can take. */
  parse(value: unknown): RankRequest {
    return parseRequest(value, this.ranker.info);
  }

  /** The model, and what has become of requests since the start. */
  get status(): object {
    return { model: this.ranker.info, requests: { ...this.#counts, batches: this.ranker.batches } };
  }

  /** @throws BusyError at once, if too much is waiting. */
  async rank(request: RankRequest, signal: AbortSignal): Promise<Ranked> {
    using _place = this.#admit(charactersIn(request.example));
    const ranked = await this.ranker.rank(request, signal);
    this.#counts.answered++;
    this.#counts.repaired += Number(ranked.repaired);
    this.#counts.filled += Number(ranked.filled);
    return ranked;
  }

  #admit(characters: number): Disposable {
    const counts = this.#counts;
    if (counts.pending >= this.maxPending || this.#characters + characters > MAX_PENDING_CHARACTERS) {
      counts.turnedAway++;
      throw new BusyError(`The queue is full, with ${counts.pending} requests. Try again shortly.`);
    }
    counts.pending++;
    this.#characters += characters;
    return {
      [Symbol.dispose]: () => {
        counts.pending--;
        this.#characters -= characters;
      },
    };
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
