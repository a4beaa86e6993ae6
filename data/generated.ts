/**
 * The data of a run that names none: invented bands, and listeners who are simulated. It has enough structure
 * to learn from, and its figures say nothing about real data.
 */
import { range } from "../base/lists.ts";
import { Random } from "../base/random.ts";
import type { Example } from "../ranking/example.ts";
import { recommendation } from "./examples.ts";
import { mapSplits, type Splits } from "./splits.ts";

const SIZES: Splits<number> = { train: 12_000, validation: 200, test: 1000 };
const POOL_SIZE = 20;
const SHORTEST_HISTORY = 4;
const LONGEST_HISTORY = 10;
const TASTES = 20;
const SUCCESSORS = 3;

/** How often a listener's next band follows from the last one, or from their taste. The rest is noise. */
const FOLLOWS_LAST = 0.35;
const FOLLOWS_TASTE = 0.57;

const FIRST_WORDS = ("Amber Brass Cobalt Dusky Feral Gilded Hollow Ivory Lunar Mossy " +
  "Nimble Opal Quiet Rusty Saffron Tidal Umber Woolen Naïve Café").split(" ");
const SECOND_WORDS = ("Anvils Barges Cairns Dynamos Egrets Ferries Gables Herons Inkwells Kettles " +
  "Lanterns Marmots Newts Orchards Pylons Quarries Sextants Turnips Walruses Soufflés").split(" ");

interface Catalogue {
  readonly names: readonly string[];
  /** The bands of each taste, most popular first. */
  readonly tastes: readonly (readonly string[])[];
  /** The bands that tend to be played after each one, likeliest first. */
  readonly successors: ReadonlyMap<string, readonly string[]>;
}

/** Always the same examples, whatever the run's seed, so that runs can be compared. */
export function generateSplits(): Splits<Example[]> {
  const catalogue = generateCatalogue(new Random("generated", "catalogue"));
  return mapSplits((split) => {
    const random = new Random("generated", split);
    return range(SIZES[split]).map((index) =>
      generateExample(`generated-${split}-${index}`, catalogue, random)
    );
  });
}

function generateCatalogue(random: Random): Catalogue {
  const pairs = random.shuffled(
    FIRST_WORDS.flatMap((first) => SECOND_WORDS.map((second) => [first, second])),
  );
  const names = pairs.map(([first, second], index) =>
    index % 37 === 0 ? `${first}, Salt & ${second}` : `${first} ${second}`
  );
  const tastes = range(TASTES).map((taste) => names.filter((_, index) => index % TASTES === taste));
  const successors = new Map(names.map((name) => [name, random.sample(names, SUCCESSORS)]));
  return { names, tastes, successors };
}

function generateExample(id: string, catalogue: Catalogue, random: Random): Example {
  const length = SHORTEST_HISTORY + random.below(LONGEST_HISTORY - SHORTEST_HISTORY + 1);
  const played = listen(length + 1, catalogue, random);
  const next = played[length];
  const pool = new Set([next]);
  while (pool.size < POOL_SIZE) {
    const name = catalogue.names[random.below(catalogue.names.length)];
    if (!played.includes(name)) pool.add(name);
  }
  return recommendation(id, played.slice(0, length), random.shuffled([...pool]), [next]);
}

/** One listener's bands, in order and without repeats. */
function listen(length: number, catalogue: Catalogue, random: Random): string[] {
  const taste = catalogue.tastes[random.below(TASTES)];
  const played = [favouringFirst(taste, random)];
  while (played.length < length) {
    const draw = random.next();
    const successors = catalogue.successors.get(played[played.length - 1]) ?? [];
    const source = draw < FOLLOWS_LAST
      ? successors
      : draw < FOLLOWS_LAST + FOLLOWS_TASTE
      ? taste
      : catalogue.names;
    const name = favouringFirst(source, random);
    if (!played.includes(name)) played.push(name);
  }
  return played;
}

function favouringFirst(names: readonly string[], random: Random): string {
  return names[Math.floor(random.next() ** 1.5 * names.length)];
}
