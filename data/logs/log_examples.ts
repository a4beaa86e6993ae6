import { partitionPoint, range } from "../../base/lists.ts";
import { Random } from "../../base/random.ts";
import { type Example, MAX_POOL_SIZE, type UserSequence } from "../../ranking/example.ts";
import { bareCandidate } from "../candidates.ts";
import { mapSplits, type Splits } from "../splits.ts";
import { formatCount, type Summary } from "../summary.ts";
import type { Histories } from "./histories.ts";
import { holdOutLast, holdOutPeriods } from "./holdout.ts";
import { basketEnd, type Timelines } from "./timelines.ts";

/** Makes each interaction, or each basket, the target of an example whose history is what its user did before. */
export function toExamples(
  histories: Histories,
  summary: Summary,
): Splits<Iterable<Example>> & { sequences: Iterable<UserSequence> } {
  const { timelines, settings } = histories;
  const targets = findTargets(timelines, settings.minHistory);
  const pools = new Pools(histories);
  summary.note(
    `${formatCount(timelines.users.length)} users and ${formatCount(pools.itemCount)} items give ` +
      `${formatCount(targets.length)} possible examples`,
  );
  const holdOut = settings.split === "last" ? holdOutLast : holdOutPeriods;
  const holdout = holdOut(timelines, targets, { settings, summary });
  const splits = mapSplits(function* (split) {
    const random = new Random(settings.seed, "windows", split);
    for (const target of holdout.draw(split, random)) {
      const user = partitionPoint(timelines.users.length, (user) => timelines.starts[user + 1] <= target);
      const end = basketEnd(timelines, target);
      const pool = pools.draw(timelines.item.subarray(target, end), user, holdout.endTimes[split], random);
      yield {
        ...histories.before(user, target),
        candidates: pool.map((item) => bareCandidate(histories.names[item])),
        relevant: new Map(histories.namesAt(target, end).map((name) => [name, 1])),
      };
    }
  });
  return { ...splits, sequences: histories.sequences(holdout.trainingEnd) };
}

/** The positions at which a basket begins that has enough history before it. */
function findTargets({ starts, item, continuesBasket }: Timelines, minHistory: number): Int32Array {
  const targets = new Int32Array(item.length);
  let count = 0;
  for (let user = 0; user + 1 < starts.length; user++) {
    for (let position = starts[user] + minHistory; position < starts[user + 1]; position++) {
      if (!continuesBasket[position]) targets[count++] = position;
    }
  }
  return targets.subarray(0, count);
}

/** Hides answers among random items. */
class Pools {
  /** When each item first appears, and the items in that order. */
  readonly #firstSeen: Float64Array;
  readonly #byFirstSeen: readonly number[];
  /** The timelines' items, sorted within each user. */
  readonly #sorted: Int32Array;

  constructor(private readonly histories: Histories) {
    const { names, timelines: { starts, item, time } } = histories;
    const firstSeen = this.#firstSeen = new Float64Array(names.length).fill(Infinity);
    item.forEach((number, position) => firstSeen[number] = Math.min(firstSeen[number], time[position]));
    this.#byFirstSeen = range(names.length).filter((number) => firstSeen[number] < Infinity)
      .sort((a, b) => firstSeen[a] - firstSeen[b] || (names[a] < names[b] ? -1 : 1));
    this.#sorted = item.slice();
    for (let user = 0; user + 1 < starts.length; user++) {
      this.#sorted.subarray(starts[user], starts[user + 1]).sort();
    }
  }

  get itemCount(): number {
    return this.#byFirstSeen.length;
  }

  /**
   * The `basket`, and at least as many distractors, which had appeared before `end`. Where repeats count, those may
   * be the user's other items: otherwise a candidate from the history would always be an answer.
   */
  draw(basket: Int32Array, user: number, end: number, random: Random): number[] {
    const { settings: { poolSize, keepRepeats }, timelines: { starts } } = this.histories;
    const answers = basket.subarray(0, MAX_POOL_SIZE / 2);
    const barred = keepRepeats ? basket.toSorted() : this.#sorted.subarray(starts[user], starts[user + 1]);
    const wanted = Math.max(poolSize - answers.length, answers.length);
    return random.shuffled([...answers, ...this.#distractors(wanted, barred, end, random)]);
  }

  /** `barred` is sorted. */
  #distractors(wanted: number, barred: Int32Array, end: number, random: Random): Iterable<number> {
    const known = partitionPoint(this.itemCount, (at) => this.#firstSeen[this.#byFirstSeen[at]] < end);
    const isFree = (item: number): boolean =>
      barred[partitionPoint(barred.length, (at) => barred[at] < item)] !== item;
    const drawn = new Set<number>();
    for (let tries = 0; tries < 20 * wanted && drawn.size < wanted; tries++) {
      const item = this.#byFirstSeen[random.below(known)];
      if (isFree(item)) drawn.add(item);
    }
    // Rejection sampling fails only where nearly every item is barred.
    return drawn.size === wanted
      ? drawn
      : random.sample(this.#byFirstSeen.slice(0, known).filter(isFree), wanted);
  }
}
