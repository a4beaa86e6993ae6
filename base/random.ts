/** A 32-bit seed that depends on all of `parts`, such as `deriveSeed(run.seed, "rl", step, prompt)`. */
export function deriveSeed(...parts: readonly (string | number)[]): number {
  const text = JSON.stringify(parts);
  let hash = 0x811c9dc5;
  for (let i = 0; i < text.length; i++) hash = scramble(hash ^ text.charCodeAt(i));
  return hash >>> 0;
}

function scramble(value: number): number {
  value = Math.imul(value ^ (value >>> 16), 0x21f0aaad);
  value = Math.imul(value ^ (value >>> 15), 0x735a2d97);
  return value ^ (value >>> 15);
}

/** A seeded generator (SFC32). Runs are reproducible only while its sequence stays as it is. */
export class Random {
  readonly #state: Int32Array;

  /** Takes the same parts as {@link deriveSeed}. */
  constructor(...parts: readonly (string | number)[]) {
    this.#state = Int32Array.from([0, 1, 2, 3], (word) => deriveSeed(word, ...parts));
  }

  /** Uniform in [0, 1). */
  next(): number {
    const state = this.#state;
    const sum = (state[0] + state[1] + state[3]++) | 0;
    state[0] = state[1] ^ (state[1] >>> 9);
    state[1] = state[2] + (state[2] << 3);
    state[2] = ((state[2] << 21) | (state[2] >>> 11)) + sum;
    return (sum >>> 0) / 2 ** 32;
  }

  /** A whole number from 0 up to, but without, `bound`. */
  below(bound: number): number {
    return Math.floor(this.next() * bound);
  }

  /** Standard normal. */
  normal(): number {
    return Math.sqrt(-2 * Math.log(1 - this.next())) * Math.cos(2 * Math.PI * this.next());
  }

  /** Up to `count` of `items`, drawn without replacement, in random order. */
  sample<T>(items: readonly T[], count: number): T[] {
    const drawn = [...items];
    const size = Math.min(count, drawn.length);
    for (let i = 0; i < size; i++) {
      const j = i + this.below(drawn.length - i);
      [drawn[i], drawn[j]] = [drawn[j], drawn[i]];
    }
    return drawn.slice(0, size);
  }

  /** A copy of `items` in random order. */
  shuffled<T>(items: readonly T[]): T[] {
    return this.sample(items, items.length);
  }
}
