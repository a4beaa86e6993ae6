/** Counts primes on a pool of actors, one of which is killed midway: `deno run -A examples/primes.ts` */
import { Cluster } from "../runtime/mod.ts";

export class Sieve {
  static readonly module = import.meta.url;

  /** How many primes lie in [start, end). */
  count(start: number, end: number): number {
    const isPrime = new Uint8Array(end - start).fill(1, Math.max(0, 2 - start));
    for (let factor = 2; factor * factor < end; factor++) {
      const first = Math.max(factor, Math.ceil(start / factor)) * factor;
      for (let multiple = first; multiple < end; multiple += factor) isPrime[multiple - start] = 0;
    }
    return isPrime.reduce((count, flag) => count + flag, 0);
  }
}

export class Tally {
  static readonly module = import.meta.url;
  #total = 0;

  add(amount: number): number {
    return this.#total += amount;
  }
}

// Each actor's process imports this module too, to find its class.
if (import.meta.main) {
  await using cluster = await Cluster.start({ onEvent: ({ actor, cause }) => console.error(actor, cause) });
  const tally = await cluster.spawn(Tally, { name: "tally" });
  const sieves = await cluster.pool(Sieve, { name: "sieve", size: 2 });

  const counts = Array.from({ length: 20 }, (_, i) => sieves.submit().count(i * 500_000, (i + 1) * 500_000));
  await counts[0];
  cluster.kill("sieve-0");

  for (const count of counts) await tally.add(await count);
  console.log(`There are ${await tally.add(0)} primes below ten million.`);
}
