/** Counts each process's crashes at one step. Many at the same step mean that the work causes them, not chance. */
export class CrashLimit {
  readonly #limit: number;
  readonly #counts = new Map<string, number>();

  constructor(limit: number) {
    this.#limit = limit;
  }

  /** Counts a crash, and gives the error that should stop the run if it was one too many. */
  count(actor: string, place: string, cause: string): Error | undefined {
    const key = `${actor} ${place}`;
    const deaths = (this.#counts.get(key) ?? 0) + 1;
    this.#counts.set(key, deaths);
    return deaths > this.#limit
      ? new Error(`${actor} died ${deaths} times ${place}. The last time, ${cause}.`)
      : undefined;
  }
}
