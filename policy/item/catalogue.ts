import { deriveSeed } from "../../base/random.ts";
import { type Example, MAX_POOL_SIZE } from "../../ranking/example.ts";

/** The item model's own tokens. One token closes the slate and opens the rank block. */
export const START = 0;
export const OPEN_SLATE = 1;
export const OPEN_RANK = 2;
export const END = 3;
export const FIRST_ITEM = 4;

/** Tokens kept for items that training never saw: enough for a whole pool of them. Part of the model format. */
export const SPARE_TOKENS = MAX_POOL_SIZE;

/** Every item that `examples` name, in a fixed order. */
export function itemsOf(examples: readonly Example[]): string[] {
  const items = new Set<string>();
  for (const { history, candidates } of examples) {
    for (const id of history) items.add(id);
    for (const { id } of candidates) items.add(id);
  }
  return [...items].sort();
}

/** One token an item. */
export class Catalogue {
  readonly #tokens: ReadonlyMap<string, number>;

  constructor(readonly items: readonly string[], private readonly maxHistory: number) {
    this.#tokens = new Map(items.map((id, index) => [id, FIRST_ITEM + index]));
  }

  get vocabulary(): number {
    return FIRST_ITEM + this.items.length + SPARE_TOKENS;
  }

  has(id: string): boolean {
    return this.#tokens.has(id);
  }

  /** The tokens of a history's latest items. Unknown ones are left out: nothing was learned about them. */
  history(example: Example): { tokens: number[]; shortened: boolean } {
    const known = example.history.flatMap((id) => this.#tokens.get(id) ?? []);
    return { tokens: known.slice(-this.maxHistory), shortened: known.length > this.maxHistory };
  }

  /** A token for each candidate, all distinct. An unknown item takes the spare that its name points to, or the next. */
  pool({ candidates }: Example): number[] {
    const taken = new Set<number>();
    return candidates.map(({ id }) => {
      const known = this.#tokens.get(id);
      if (known !== undefined) return known;
      let spare = deriveSeed(id) % SPARE_TOKENS;
      while (taken.has(spare) && taken.size < SPARE_TOKENS) spare = (spare + 1) % SPARE_TOKENS;
      taken.add(spare);
      return FIRST_ITEM + this.items.length + spare;
    });
  }
}
