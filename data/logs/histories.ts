import type { Example, UserSequence } from "../../ranking/example.ts";
import { MAX_HISTORY_LENGTH } from "../candidates.ts";
import { recommendation } from "../examples.ts";
import type { LogSettings } from "../settings.ts";
import type { Timelines } from "./timelines.ts";

/** What each user did, under the items' names. Users are numbers, and positions those of the timelines. */
export class Histories {
  constructor(
    readonly timelines: Timelines,
    readonly names: readonly string[],
    readonly settings: LogSettings,
    /** Whether examples and sequences say when each item was chosen. */
    private readonly givesTimes: boolean,
  ) {}

  /** The example, still without a pool or an answer, of what the user chooses at `position`. */
  before(user: number, position: number): Example {
    const { users, starts } = this.timelines;
    const { maxHistory, keepRepeats } = this.settings;
    const first = Math.max(starts[user], position - maxHistory);
    const exclude = keepRepeats
      ? []
      : this.namesAt(Math.max(starts[user], first - MAX_HISTORY_LENGTH), first);
    return {
      ...recommendation(
        `${users[user]}:${position - starts[user] + 1}`,
        this.namesAt(first, position),
        [],
        [],
      ),
      ...(this.givesTimes && { historyTimes: this.#timesAt(first, position) }),
      ...(exclude.length > 0 && { exclude }),
    };
  }

  /** The items of each user who has any before the position `endOf` that user. */
  *sequences(endOf: (user: number) => number): Generator<UserSequence> {
    for (const [at, user] of this.timelines.users.entries()) {
      const [start, end] = [this.timelines.starts[at], endOf(at)];
      if (start === end) continue;
      yield {
        user,
        items: this.namesAt(start, end),
        ...(this.givesTimes && { times: this.#timesAt(start, end) }),
      };
    }
  }

  namesAt(start: number, end: number): string[] {
    const names: string[] = [];
    for (let at = start; at < end; at++) names.push(this.names[this.timelines.item[at]]);
    return names;
  }

  #timesAt(start: number, end: number): number[] {
    return Array.from(this.timelines.time.subarray(start, end));
  }
}
