import { countWhile, range } from "../../base/lists.ts";
import { Random } from "../../base/random.ts";
import type { Example, UserSequence } from "../../ranking/example.ts";
import { MAX_HISTORY_LENGTH } from "../candidates.ts";
import type { LogSettings } from "../settings.ts";
import { mapSplits, type Splits } from "../splits.ts";
import { formatCount, type Tally } from "../tally.ts";
import { holdOutLast, holdOutPeriods } from "./holdout.ts";
import { basketEnd, type Timelines } from "./timelines.ts";

/** Makes each interaction, or each basket, the target of an example whose history is what its user did before. */
export function toExamples(
  timelines: Timelines,
  names: readonly string[],
  settings: LogSettings,
  tally: Tally,
): Splits<Iterable<Example>> & { sequences: Iterable<UserSequence> } {
  const targets = findTargets(timelines, settings, tally);
  const windows = new Windows(timelines, names, settings);
  tally.notes.push(
    `${formatCount(timelines.users.length)} users and ${formatCount(windows.itemCount)} items give ` +
      `${formatCount(targets.length)} possible examples`,
  );
  const holdout = (settings.split === "last" ? holdOutLast : holdOutPeriods)(
    timelines,
    targets,
    settings,
    tally,
  );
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
function findTargets(timelines: Timelines, { minHistory, poolSize }: LogSettings, tally: Tally): Int32Array {
  const { starts, item, continuesBasket } = timelines;
  const targets = new Int32Array(item.length);
  let count = 0;
  for (let user = 0; user + 1 < starts.length; user++) {
    for (let position = starts[user] + minHistory; position < starts[user + 1]; position++) {
      if (continuesBasket[position]) continue;
      if (basketEnd(timelines, position) - position < poolSize) targets[count++] = position;
      else tally.skip("targets whose basket fills the pool (see --pool-size)");
    }
  }
  return targets.subarray(0, count);
}

/** Builds the example whose target is at a position of the timelines. */
class Windows {
  /** When each item first appears, and the items in that order. */
  readonly #debut: Float64Array;
  readonly #byDebut: readonly number[];
  /** The timelines' items, sorted within each user. */
  readonly #sorted: Int32Array;

  constructor(
    private readonly timelines: Timelines,
    private readonly names: readonly string[],
    private readonly settings: LogSettings,
  ) {
    const { starts, item, time } = timelines;
    const debut = this.#debut = new Float64Array(names.length).fill(Infinity);
    item.forEach((number, position) => debut[number] = Math.min(debut[number], time[position]));
    this.#byDebut = range(names.length).filter((number) => debut[number] < Infinity)
      .sort((a, b) => debut[a] - debut[b] || (names[a] < names[b] ? -1 : 1));
    this.#sorted = item.slice();
    for (let user = 0; user + 1 < starts.length; user++) {
      this.#sorted.subarray(starts[user], starts[user + 1]).sort();
    }
  }

  get itemCount(): number {
    return this.#byDebut.length;
  }

  /** The distractors are items that had appeared before `end`, and that this user never met. */
  example(position: number, end: number, random: Random): Example {
    const { users, starts, item } = this.timelines;
    const { maxHistory, poolSize } = this.settings;
    const user = this.#userAt(position);
    const basket = item.subarray(position, basketEnd(this.timelines, position));
    const pool = [...basket, ...this.#distractors(poolSize - basket.length, user, end, random)];
    return {
      id: `${users[user]}:${position - starts[user] + 1}`,
      task: "recommendation",
      history: this.namesAt(Math.max(starts[user], position - maxHistory), position),
      query: "",
      candidates: random.shuffled(pool).map((number) => ({ id: this.names[number], title: "", text: "" })),
      relevant: new Map(Array.from(basket, (number) => [this.names[number], 1])),
    };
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
    return countWhile(users.length, (user) => starts[user + 1] <= position);
  }

  #distractors(wanted: number, user: number, end: number, random: Random): Iterable<number> {
    const known = countWhile(this.itemCount, (at) => this.#debut[this.#byDebut[at]] < end);
    const own = this.#sorted.subarray(this.timelines.starts[user], this.timelines.starts[user + 1]);
    const isNew = (item: number): boolean => own[countWhile(own.length, (at) => own[at] < item)] !== item;
    const drawn = new Set<number>();
    for (let tries = 0; tries < 20 * wanted && drawn.size < wanted; tries++) {
      const item = this.#byDebut[random.below(known)];
      if (isNew(item)) drawn.add(item);
    }
    // Drawing blindly fails only for a user who has met nearly everything.
    return drawn.size === wanted ? drawn : random.sample(this.#byDebut.slice(0, known).filter(isNew), wanted);
  }
}
