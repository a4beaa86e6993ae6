/** Tells a process that dies of the work from one that is merely unlucky: the first dies at one place each time. */
export class CrashLimit {
  readonly #limit: number;
  readonly #counts = new Map<string, number>();

  constructor(limit: number) {
    this.#limit = limit;
  }

  /** Counts a death, and gives the error that should stop the run if it was one too many. */
  count(actor: string, place: string, news: string): Error | undefined {
    const key = `${actor} ${place}`;
    const deaths = (this.#counts.get(key) ?? 0) + 1;
    this.#counts.set(key, deaths);
    return deaths > this.#limit
      ? new Error(`${actor} died ${deaths} times ${place}. The last time, ${news}.`)
      : undefined;
  }
}
