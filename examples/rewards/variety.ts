/** A reward for slates that hold the right item and cover many genres. variety.toml trains on it. */

/** What each genre in the slate earns. Twenty are worth as much as finding the relevant item. */
const GENRE_REWARD = 0.05;
const SLATE_SIZE = 5;

interface Item {
  readonly id: string;
  /** An extra field: `fgrpo prepare movielens` writes it, and `--items` keeps any column. */
  readonly genres?: string | readonly string[];
}

interface Scored extends Item {
  /** The warm start's log-odds that the item is relevant. */
  readonly score: number;
}

export function slate(
  { example, slate, builtIn }: {
    example: { candidates: readonly Item[] };
    slate: readonly string[];
    builtIn: number;
  },
): number {
  return builtIn + GENRE_REWARD * genresOf(example.candidates.filter(({ id }) => slate.includes(id))).size;
}

/** What one would do without RL: maximal marginal relevance, in two forms and at several weights. */
export const heuristics = [0, 0.01, 0.02, 0.035, 0.05, 0.07, 0.1, 0.2, 0.4].flatMap((weight) => [
  greedily((item, picked) => -weight * Math.max(0, ...picked.map((other) => overlap(item, other)))),
  greedily((item, picked) => weight * genresOf([item]).difference(genresOf(picked)).size),
]);

/** Picks by the probability of being relevant plus `bonus`, one item after another. */
function greedily(
  bonus: (item: Item, picked: readonly Item[]) => number,
): (pool: readonly Scored[]) => string[] {
  return (pool) => {
    const picked: Scored[] = [];
    const worth = (item: Scored): number => 1 / (1 + Math.exp(-item.score)) + bonus(item, picked);
    while (picked.length < Math.min(SLATE_SIZE, pool.length)) {
      picked.push(
        pool.filter((item) => !picked.includes(item)).reduce((a, b) => worth(b) > worth(a) ? b : a),
      );
    }
    return picked.map(({ id }) => id);
  };
}

function genresOf(items: readonly Item[]): Set<string> {
  return new Set(items.flatMap(({ genres = [] }) => genres));
}

/** The Jaccard similarity of two items' genres. */
function overlap(a: Item, b: Item): number {
  return genresOf([a]).intersection(genresOf([b])).size / (genresOf([a, b]).size || 1);
}
