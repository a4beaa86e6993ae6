/** The smallest useful actor; `ray_calls.py` has its twin. */
export class Counter {
  static readonly module = import.meta.url;
  #total = 0;

  add(amount: number): number {
    return this.#total += amount;
  }
}
