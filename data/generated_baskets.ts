/**
 * Generated data whose targets are baskets: an invented craft shop, where shoppers buy kits of items that go
 * together. Its figures say nothing about real data.
 */
import { range, sum } from "../base/lists.ts";
import { Random } from "../base/random.ts";
import type { Candidate, Example } from "../ranking/example.ts";
import { recommendation } from "./examples.ts";
import { mapSplits, type Splits } from "./splits.ts";
import type { WholeLog } from "./whole_log.ts";

/** The least and the most, both included. */
type Bounds = readonly [number, number];

/** Each shopper is in one split, and gives an example for every basket but the first. */
const SHOPPERS: Splits<number> = { train: 750, validation: 100, test: 250 };
const BASKETS_A_SHOPPER = 5;
const MAX_HISTORY = 20;
const POOL_SIZE = 30;

const KITS_A_CATEGORY = 5;
const STAPLES = 24;
/** A kit's core, of which `STAPLES_A_KIT` are shared with other kits. */
const CORE_ITEMS: Bounds = [4, 6];
const STAPLES_A_KIT = 1;
const OPTIONAL_ITEMS: Bounds = [3, 4];
const BUYS_CORE = 0.95;
const BUYS_OPTIONAL = 0.35;
/** How often a basket also has any one item of the shop. */
const BUYS_ON_IMPULSE = 0.2;
const BASKET_SIZE: Bounds = [5, 8];

/** The weights of the kits that may follow a kit. Each is of another category. */
const SUCCESSOR_WEIGHTS = [5, 3, 2];
/** A shopper likes this many categories, whose kits weigh `TASTE_WEIGHT` times as much. */
const TASTES = 2;
const TASTE_WEIGHT = 2;
/** How often the next kit is any that the shopper likes, whatever the last one was. */
const STARTS_AFRESH = 0.1;

const CATEGORIES = "Pottery Weaving Printing Woodwork Candles Bookbinding Jewellery Painting".split(" ");
const STAPLE_CATEGORY = "Staples";
const FIRST_WORDS = ("Alder Birch Chalk Dapple Ember Flint Gorse Hazel Indigo Juniper " +
  "Kelp Linen Madder Nettle Ochre Pewter Quartz Russet Slate Teasel").split(" ");
const SECOND_WORDS = ("Awl Bobbin Clamp Dowel Easel Funnel Gouge Hoop Ink Jig " +
  "Knife Ladle Mallet Needle Oil Paste Reel Stencil Twine Wax").split(" ");

interface Kit {
  readonly category: string;
  readonly core: readonly Candidate[];
  readonly optional: readonly Candidate[];
}

interface Shop {
  readonly items: readonly Candidate[];
  readonly kits: readonly Kit[];
  /** In the order of `SUCCESSOR_WEIGHTS`. */
  readonly successors: ReadonlyMap<Kit, readonly Kit[]>;
}

/** Always the same examples, whatever the run's seed, so that runs can be compared. */
export function generateBaskets(): Splits<Example[]> & Required<WholeLog> {
  const shop = generateShop(new Random("baskets", "shop"));
  const shoppers = mapSplits((split) => {
    const random = new Random("baskets", split);
    return range(SHOPPERS[split]).map((index) => generateShopper(`${split}-shopper-${index}`, shop, random));
  });
  return {
    ...mapSplits((split) => shoppers[split].flatMap(({ examples }) => examples)),
    sequences: shoppers.train.map(({ user, items }) => ({ user, items })),
    items: shop.items,
  };
}

function generateShop(random: Random): Shop {
  const names = random.shuffled(
    FIRST_WORDS.flatMap((first) => SECOND_WORDS.map((second) => `${first} ${second}`)),
  );
  const items: Candidate[] = [];
  const stock = (count: number, category: string): Candidate[] => {
    if (count > names.length) throw new RangeError("The shop has more items than there are names.");
    const added = names.splice(0, count).map((id) => ({ id, title: "", text: "", fields: { category } }));
    items.push(...added);
    return added;
  };
  const staples = stock(STAPLES, STAPLE_CATEGORY);
  const kits = CATEGORIES.flatMap((category) =>
    range(KITS_A_CATEGORY).map(() => ({
      category,
      core: [
        ...stock(within(CORE_ITEMS, random) - STAPLES_A_KIT, category),
        ...random.sample(staples, STAPLES_A_KIT),
      ],
      optional: stock(within(OPTIONAL_ITEMS, random), category),
    }))
  );
  const successorsOf = (kit: Kit): Kit[] =>
    random.sample(CATEGORIES, SUCCESSOR_WEIGHTS.length)
      .map((category) => anyOf(kits.filter((other) => other.category === category && other !== kit), random));
  return { items, kits, successors: new Map(kits.map((kit) => [kit, successorsOf(kit)])) };
}

function generateShopper(
  user: string,
  shop: Shop,
  random: Random,
): { user: string; items: string[]; examples: Example[] } {
  const tastes = random.sample(CATEGORIES, TASTES);
  const liked = shop.kits.filter(({ category }) => tastes.includes(category));
  let kit = anyOf(liked, random);
  const items = idsOf(fillBasket(kit, shop, random));
  const examples = range(BASKETS_A_SHOPPER - 1).map((): Example => {
    const likely = shop.successors.get(kit) ?? [];
    const weights = likely.map(({ category }, at) =>
      SUCCESSOR_WEIGHTS[at] * (tastes.includes(category) ? TASTE_WEIGHT : 1)
    );
    kit = random.next() < STARTS_AFRESH ? anyOf(liked, random) : likely[drawIndex(weights, random)];
    const basket = fillBasket(kit, shop, random);
    const pool = fillPool(basket, likely.filter((other) => other !== kit), shop, random);
    const id = `${user}:${items.length + 1}`;
    const example = recommendation(id, items.slice(-MAX_HISTORY), idsOf(pool), idsOf(basket));
    items.push(...example.relevant.keys());
    return example;
  });
  return { user, items, examples };
}

function fillBasket({ core, optional }: Kit, { items }: Shop, random: Random): Candidate[] {
  while (true) {
    const basket = new Set([
      ...core.filter(() => random.next() < BUYS_CORE),
      ...optional.filter(() => random.next() < BUYS_OPTIONAL),
      ...(random.next() < BUYS_ON_IMPULSE ? [anyOf(items, random)] : []),
    ]);
    if (basket.size >= BASKET_SIZE[0] && basket.size <= BASKET_SIZE[1]) return random.shuffled([...basket]);
  }
}

/**
 * Each of the other `kits` is there as a basket that might have been bought. If they were there whole, or the
 * right kit alone had optional items, the pool would give the answer away.
 */
function fillPool(
  basket: readonly Candidate[],
  kits: readonly Kit[],
  shop: Shop,
  random: Random,
): Candidate[] {
  const negatives = kits.flatMap((kit) => fillBasket(kit, shop, random));
  const pool = new Set([...new Set([...basket, ...negatives])].slice(0, POOL_SIZE));
  while (pool.size < POOL_SIZE) pool.add(anyOf(shop.items, random));
  return random.shuffled([...pool]);
}

function idsOf(items: readonly Candidate[]): string[] {
  return items.map(({ id }) => id);
}

function within([least, most]: Bounds, random: Random): number {
  return least + random.below(most - least + 1);
}

function anyOf<T>(choices: readonly T[], random: Random): T {
  return choices[random.below(choices.length)];
}

function drawIndex(weights: readonly number[], random: Random): number {
  let rest = random.next() * sum(weights);
  return Math.max(0, weights.findIndex((weight) => (rest -= weight) < 0));
}
