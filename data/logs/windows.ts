import { InputError } from "../../base/errors.ts";
import { range } from "../../base/lists.ts";
import { Random } from "../../base/random.ts";
import type { Example, UserSequence } from "../../ranking/example.ts";
import type { PrepareSettings } from "../settings.ts";
import { mapSplits, quotas, shareOut, type Splits } from "../splits.ts";
import { EARLIEST_UNIX_TIME } from "../tables/times.ts";
import { formatCount, type Tally } from "../tally.ts";
import type { Timelines } from "./timelines.ts";

type Settings = PrepareSettings & { readonly minHistory: number };

/**
 * Makes each interaction the target of an example whose history is what its user did before. Two moments cut the
 * whole log into training, validation and test, so that no split shows anything that happened after it.
 */
export function toExamples(
  timelines: Timelines,
  names: readonly string[],
  settings: Settings,
  tally: Tally,
): Splits<Iterable<Example>> & { sequences: Iterable<UserSequence> } {
  const targets = findTargets(timelines, settings.minHistory);
  const [validationStart, testStart] = cutTimes(timelines, targets, settings, tally);
  const periods = {
    train: [-Infinity, validationStart],
    validation: [validationStart, testStart],
    test: [testStart, Infinity],
  };
  const most = quotas(targets.length, settings);
  const windows = new Windows(timelines, names, settings);
  tally.notes.push(
    `${formatCount(timelines.users.length)} users and ${formatCount(windows.itemCount)} items give ` +
      `${formatCount(targets.length)} possible examples`,
  );
  if (validationStart >= EARLIEST_UNIX_TIME && testStart < 1e10) {
    tally.notes.push(
      `validation starts at ${formatTime(validationStart)}, test at ${formatTime(testStart)} (UTC)`,
    );
  }
  const splits = mapSplits(function* (split) {
    const [start, end] = periods[split];
    const random = new Random(settings.seed, "windows", split);
    const within = targets.filter((target) =>
      timelines.time[target] >= start && timelines.time[target] < end
    );
    for (let drawn = 0; drawn < Math.min(most[split], within.length); drawn++) {
      const pick = drawn + random.below(within.length - drawn);
      yield windows.example(within[pick], end, random);
      within[pick] = within[drawn];
    }
  });
  return { ...splits, sequences: sequencesBefore(validationStart, timelines, names) };
}

function* sequencesBefore(
  end: number,
  { users, starts, item, time }: Timelines,
  names: readonly string[],
): Generator<UserSequence> {
  for (const [at, user] of users.entries()) {
    const count = countWhile(starts[at + 1] - starts[at], (place) => time[starts[at] + place] < end);
    const items = Array.from(item.subarray(starts[at], starts[at] + count), (number) => names[number]);
    if (count > 0) yield { user, items };
  }
}

/** The positions that have enough history before them. */
function findTargets({ starts, item }: Timelines, minHistory: number): Int32Array {
  const targets = new Int32Array(item.length);
  let count = 0;
  for (let user = 0; user + 1 < starts.length; user++) {
    for (let position = starts[user] + minHistory; position < starts[user + 1]; position++) {
      targets[count++] = position;
    }
  }
  return targets.subarray(0, count);
}

/** When validation and test begin. Interactions of one moment stay together, and no split is empty. */
function cutTimes(
  timelines: Timelines,
  targets: Int32Array,
  settings: Settings,
  tally: Tally,
): [number, number] {
  const times = new Float64Array(targets.length).map((_, at) => timelines.time[targets[at]]).sort();
  const momentStart = (at: number): number =>
    countWhile(times.length, (other) => times[other] < times[Math.max(0, at)]);
  const nextMoment = (at: number): number => countWhile(times.length, (other) => times[other] <= times[at]);
  const second = nextMoment(0);
  const third = second < times.length ? nextMoment(second) : times.length;
  if (third === times.length) {
    throw new InputError(
      (times.length < 3
        ? `The log gives only ${times.length} of the three examples that three splits need. An example needs a user with ` +
          `${settings.minHistory + 1} items or more: check the columns, or lower --min-history.`
        : "The log has fewer than three different times, so it cannot be split by time. " +
          "Name another column with --time, or add --time none if the rows are in order.") + tally.explain(),
    );
  }
  const shares = shareOut(times.length, settings.sizes);
  const test = Math.max(third, momentStart(times.length - shares.test));
  return [times[Math.max(second, momentStart(test - shares.validation))], times[test]];
}

/** How many of 0, 1, … `length - 1` hold, where all that hold come first. */
function countWhile(length: number, holds: (index: number) => boolean): number {
  let [low, high] = [0, length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (holds(middle)) low = middle + 1;
    else high = middle;
  }
  return low;
}

function formatTime(seconds: number): string {
  return new Date(seconds * 1000).toISOString().slice(0, 19).replace("T", " ");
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
    private readonly settings: Settings,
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
    const user = countWhile(users.length, (other) => starts[other + 1] <= position);
    const history = item.subarray(Math.max(starts[user], position - this.settings.maxHistory), position);
    const pool = [item[position], ...this.#distractors(user, end, random)];
    return {
      id: `${users[user]}:${position - starts[user] + 1}`,
      task: "recommendation",
      history: Array.from(history, (number) => this.names[number]),
      query: "",
      candidates: random.shuffled(pool).map((number) => ({ id: this.names[number], title: "", text: "" })),
      relevant: new Map([[this.names[item[position]], 1]]),
    };
  }

  #distractors(user: number, end: number, random: Random): Iterable<number> {
    const wanted = this.settings.poolSize - 1;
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
