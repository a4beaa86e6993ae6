/** The two files that may stand beside a folder's examples: the catalogue, and the users' sequences. */
import { InputError } from "../base/errors.ts";
import { quote, streamText, type TextOptions } from "../base/text.ts";
import type { Candidate, UserSequence } from "../ranking/example.ts";
import { parseCandidate, parseHistory, parseId, parseTimes } from "./candidates.ts";
import { MAX_IDS, MAX_ROWS, tooMany } from "./logs/log.ts";
import { fieldsOf, splitRecords } from "./records.ts";

/** All that is known of a log, beyond the examples that were sampled from it. */
export interface WholeLog {
  /** Each user's whole training period. Users are distinct. */
  readonly sequences?: readonly UserSequence[];
  /** The catalogue. Ids are distinct, and there may be items that no sequence or example names. */
  readonly items?: readonly Candidate[];
}

const OTHER_FILE = "If the file is not meant for fgrpo, give it another name.";

export async function readItems(path: string, options: TextOptions): Promise<Candidate[]> {
  const items = new Map<string, Candidate>();
  for await (const records of splitRecords(streamText(path, options), path)) {
    for (const { value, place } of records) {
      const fields = fieldsOf(value, place);
      if (!["id", "title", "name"].some((key) => fields.has(key))) {
        throw new InputError(`${place}: "id" is missing. Give each item one. ${OTHER_FILE}`);
      }
      const item = parseCandidate(value, `${place}: the item`);
      if (items.has(item.id)) {
        throw new InputError(`${place}: the id ${quote(item.id)} is there twice. Keep one line an item.`);
      }
      if (items.size === MAX_IDS) throw tooMany(path, MAX_IDS, "items");
      items.set(item.id, item);
    }
  }
  return [...items.values()];
}

/** The lines of one user are joined. Each id is held once, so that a row of the log costs one pointer. */
export async function readSequences(path: string, options: TextOptions): Promise<UserSequence[]> {
  const sequences = new Map<string, { user: string; items: string[]; times?: number[] }>();
  const interned = new Map<string, string>();
  const intern = (id: string): string => {
    const known = interned.get(id);
    if (known === undefined && interned.size === MAX_IDS) throw tooMany(path, MAX_IDS, "items");
    if (known === undefined) interned.set(id, id);
    return known ?? id;
  };
  let rows = 0;
  for await (const records of splitRecords(streamText(path, options), path)) {
    for (const { value, place } of records) {
      const fields = fieldsOf(value, place);
      const missing = ["user", "items"].find((key) => !fields.has(key));
      if (missing) {
        throw new InputError(
          `${place}: "${missing}" is missing. Write {"user": …, "items": […]} on each line. ${OTHER_FILE}`,
        );
      }
      const user = parseId(fields.get("user"), `${place}: "user"`);
      const items = parseHistory(fields.get("items"), `${place}: "items"`).map(({ id }) => intern(id));
      const times = fields.has("times")
        ? parseTimes(fields.get("times"), items.length, `${place}: "times"`)
        : undefined;
      const earlier = sequences.get(user);
      if (earlier) {
        for (const item of items) earlier.items.push(item);
        if (times) { for (const time of times) earlier.times?.push(time); }
        else delete earlier.times;
      } else if (items.length > 0) sequences.set(user, { user, items, ...(times && { times }) });
      if (sequences.size > MAX_IDS) throw tooMany(path, MAX_IDS, "users");
      if ((rows += items.length) > MAX_ROWS) throw tooMany(path, MAX_ROWS, "interactions");
    }
  }
  return [...sequences.values()];
}
