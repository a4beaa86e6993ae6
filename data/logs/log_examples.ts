import { partitionPoint, range } from "../../base/lists.ts";
import { Random } from "../../base/random.ts";
import type { Example, UserSequence } from "../../ranking/example.ts";
import { MAX_HISTORY_LENGTH } from "../candidates.ts";
import { recommendation } from "../examples.ts";
import type { ImportContext, LogSettings } from "../settings.ts";
import { mapSplits, type Splits } from "../splits.ts";
import { formatCount } from "../summary.ts";
import { holdOutLast, holdOutPeriods } from "./holdout.ts";
import { basketEnd, type Timelines } from "./timelines.ts";

/** Makes each interaction, or each basket, the target of an example whose history is what its user did before. */
export function toExamples(
  timelines: Timelines,
  names: readonly string[],
  context: ImportContext<LogSettings>,
): Splits<Iterable<Example>> & { sequences: Iterable<UserSequence> } {
  const { settings, summary } = context;
  const targets = findTargets(timelines, context);
  const windows = new Windows(timelines, names, settings);
  summary.note(
    `${formatCount(timelines.users.length)} users and ${formatCount(windows.itemCount)} items give ` +
      `${formatCount(targets.length)} possible examples`,
  );
  const holdOut = settings.split === "last" ? holdOutLast : holdOutPeriods;
  const holdout = holdOut(timelines, targets, context);
  const splits = mapSplits(function* (split) {
    const random = new Random(settings.seed, "windows", split);
    // Where repeats are targets, an earlier item may be the answer. In training, the sequences tell the rest.
    const excludes = settings.split === "last" && !settings.keepRepeats && split !== "train";
    for (const target of holdout.draw(split, random)) {
      const example = windows.example(target, holdout.endTimes[split], random);
      const exclude = excludes ? windows.beforeHistory(target) : [];
      yield exclude.length > 0 ? { ...example, exclude } : example;
    }
  });
  function* sequences(): Generator<UserSequence> {
    for (const [at, user] of timelines.users.entries()) {
      const items = windows.namesAt(timelines.starts[at], holdout.trainingEnd(at));
      if (items.length > 0) yield { user, items };
    }
  }
  return { ...splits, sequences: sequences() };
}

/** The positions at which a basket begins that has enough history before it, and leaves room in a pool. */
function findTargets(
  timelines: Timelines,
  { settings: { minHistory, poolSize }, summary }: ImportContext<LogSettings>,
): Int32Array {
  const { starts, item, continuesBasket } = timelines;
  const targets = new Int32Array(item.length);
  let count = 0;
  for (let user = 0; user + 1 < starts.length; user++) {
    for (let position = starts[user] + minHistory; position < starts[user + 1]; position++) {
      if (continuesBasket[position]) continue;
      if (basketEnd(timelines, position) - position < poolSize) targets[count++] = position;
      else summary.skip("targets whose basket fills the pool (see --pool-size)");
    }
  }
  return targets.subarray(0, count);
}

/** Builds the example whose target is at a position of the timelines. */
class Windows {
  /** When each item first appears, and the items in that order. */
  readonly #firstSeen: Float64Array;
  readonly #byFirstSeen: readonly number[];
  /** The timelines' items, sorted within each user. */
  readonly #sorted: Int32Array;

  constructor(
    private readonly timelines: Timelines,
    private readonly names: readonly string[],
    private readonly settings: LogSettings,
  ) {
    const { starts, item, time } = timelines;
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

  /** The distractors are items that had appeared before `end`, and that this user never interacted with. */
  example(position: number, end: number, random: Random): Example {
    const { users, starts, item } = this.timelines;
    const { maxHistory, poolSize } = this.settings;
    const user = this.#userAt(position);
    const basket = item.subarray(position, basketEnd(this.timelines, position));
    const pool = [...basket, ...this.#distractors(poolSize - basket.length, user, end, random)];
    return recommendation(
      `${users[user]}:${position - starts[user] + 1}`,
      this.namesAt(Math.max(starts[user], position - maxHistory), position),
      random.shuffled(pool).map((number) => this.names[number]),
      this.namesAt(position, position + basket.length),
    );
  }

  /** The user's earlier items, for which the history of a target has no room. */
  beforeHistory(position: number): string[] {
    const start = this.timelines.starts[this.#userAt(position)];
    const end = Math.max(start, position - this.settings.maxHistory);
    return this.namesAt(Math.max(start, end - MAX_HISTORY_LENGTH), end);
  }

  namesAt(start: number, end: number): string[] {
    return Array.from(this.timelines.item.subarray(start, end), (number) => this.names[number]);
  }

  #userAt(position: number): number {
    const { users, starts } = this.timelines;
    return partitionPoint(users.length, (user) => starts[user + 1] <= position);
  }

  #distractors(wanted: number, user: number, end: number, random: Random): Iterable<number> {
    const known = partitionPoint(this.itemCount, (at) => this.#firstSeen[this.#byFirstSeen[at]] < end);
    const own = this.#sorted.subarray(this.timelines.starts[user], this.timelines.starts[user + 1]);
    const isNew = (item: number): boolean => own[partitionPoint(own.length, (at) => own[at] < item)] !== item;
    const drawn = new Set<number>();
    for (let tries = 0; tries < 20 * wanted && drawn.size < wanted; tries++) {
      const item = this.#byFirstSeen[random.below(known)];
      if (isNew(item)) drawn.add(item);
    }
    // Rejection sampling fails only for a user who has interacted with nearly every item.
    return drawn.size === wanted
      ? drawn
      : random.sample(this.#byFirstSeen.slice(0, known).filter(isNew), wanted);
  }
}
