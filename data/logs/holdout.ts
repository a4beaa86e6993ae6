/** The two ways to keep a part of a log from training. */
import { InputError } from "../../base/errors.ts";
import { partitionPoint } from "../../base/lists.ts";
import type { Random } from "../../base/random.ts";
import type { ImportContext, LogSettings } from "../settings.ts";
import { mapSplits, quotas, type Split, SPLITS, type Splits, splitSizes } from "../splits.ts";
import { formatCount } from "../summary.ts";
import { EARLIEST_UNIX_TIME } from "../tables/times.ts";
import { basketStart, type Timelines } from "./timelines.ts";

export interface Holdout {
  /** The positions of a split's targets, in random order. */
  draw(split: Split, random: Random): Iterable<number>;
  /** A split shows no item that first appeared at this time or later. */
  readonly endTimes: Splits<number>;
  /** The position after the last that training may see of a user. */
  trainingEnd(user: number): number;
}

/** Two moments cut the whole log, so that no split shows anything that happened after it. */
export function holdOutPeriods(
  timelines: Timelines,
  targets: Int32Array,
  context: ImportContext<LogSettings>,
): Holdout {
  const { settings, summary } = context;
  const { starts, time } = timelines;
  const [validationStart, testStart] = cutTimes(timelines, targets, context);
  if (validationStart >= EARLIEST_UNIX_TIME && testStart < 1e10) {
    summary.note(
      `validation starts at ${formatTime(validationStart)}, test at ${formatTime(testStart)} (UTC)`,
    );
  }
  const startTimes = { train: -Infinity, validation: validationStart, test: testStart };
  const endTimes = { train: validationStart, validation: testStart, test: Infinity };
  const most = quotas(targets.length, settings);
  return {
    endTimes,
    *draw(split, random) {
      const within = targets.filter((target) =>
        time[target] >= startTimes[split] && time[target] < endTimes[split]
      );
      for (let drawn = 0; drawn < Math.min(most[split], within.length); drawn++) {
        const pick = drawn + random.below(within.length - drawn);
        yield within[pick];
        within[pick] = within[drawn];
      }
    },
    trainingEnd: (user) =>
      starts[user] +
      partitionPoint(starts[user + 1] - starts[user], (at) => time[starts[user] + at] < validationStart),
  };
}

/**
 * Each user's last target is the test, and the one before it the validation. A user with too little history for
 * both is all training.
 */
export function holdOutLast(
  timelines: Timelines,
  targets: Int32Array,
  { settings, summary }: ImportContext<LogSettings>,
): Holdout {
  const { users, starts } = timelines;
  const trainingEnds = starts.slice(1);
  const heldOut = { validation: [] as number[], test: [] as number[] };
  /** The training targets: first each user's latest, then each user's second latest, and so on. */
  const byRecency: number[][] = [];
  let next = 0;
  for (const user of users.keys()) {
    const first = next;
    while (next < targets.length && targets[next] < starts[user + 1]) next++;
    if (next === first) continue;
    const test = basketStart(timelines, starts[user + 1] - 1);
    const validation = basketStart(timelines, test - 1);
    if (validation - starts[user] >= settings.minHistory) trainingEnds[user] = validation;
    let recency = 0;
    for (const target of targets.slice(first, next).reverse()) {
      if (target < trainingEnds[user]) (byRecency[recency++] ??= []).push(target);
      else heldOut[target === test ? "test" : "validation"].push(target);
    }
  }
  if ([byRecency, heldOut.validation, heldOut.test].some(({ length }) => length === 0)) {
    throw new InputError(
      `--split last needs a user with three targets after a history of ${settings.minHistory}, one for each ` +
        `split, and the log has none. Check the columns, or lower --min-history.${summary.explain()}`,
    );
  }
  const whole = users.filter((_, user) => trainingEnds[user] === starts[user + 1]).length;
  if (whole > 0) {
    summary.note(`users with too few items for validation and test: ${formatCount(whole)}`);
  }
  return {
    endTimes: mapSplits(() => Infinity),
    draw(split, random) {
      let room = settings.all ? Infinity : settings.sizes[SPLITS.indexOf(split)];
      if (split !== "train") return random.sample(heldOut[split], room);
      return random.shuffled(byRecency.flatMap((equallyRecent) => {
        const drawn = room > 0 ? random.sample(equallyRecent, room) : [];
        room -= drawn.length;
        return drawn;
      }));
    },
    trainingEnd: (user) => trainingEnds[user],
  };
}

/** When validation and test begin. Interactions of one moment stay together, and no split is empty. */
function cutTimes(
  timelines: Timelines,
  targets: Int32Array,
  { settings, summary }: ImportContext<LogSettings>,
): [number, number] {
  const times = new Float64Array(targets.length).map((_, at) => timelines.time[targets[at]]).sort();
  const momentStart = (at: number): number =>
    partitionPoint(times.length, (other) => times[other] < times[Math.max(0, at)]);
  const nextMoment = (at: number): number =>
    partitionPoint(times.length, (other) => times[other] <= times[at]);
  const second = nextMoment(0);
  const third = second < times.length ? nextMoment(second) : times.length;
  if (third === times.length) {
    throw new InputError(
      (times.length < 3
        ? `The log gives only ${times.length} of the three examples that three splits need. An example needs a user with ` +
          `${settings.minHistory + 1} items or more: check the columns, or lower --min-history.`
        : "The log has fewer than three different times, so it cannot be split by time. " +
          "Name another column with --time, or add --time none if the rows are in order.") +
        summary.explain(),
    );
  }
  const shares = splitSizes(times.length, settings.sizes);
  const test = Math.max(third, momentStart(times.length - shares.test));
  return [times[Math.max(second, momentStart(test - shares.validation))], times[test]];
}

function formatTime(seconds: number): string {
  return new Date(seconds * 1000).toISOString().slice(0, 19).replace("T", " ");
}
