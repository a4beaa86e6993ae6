/** Invented examples. They have the size of real ones, and nothing to learn. */
import { range } from "../base/lists.ts";
import { Random } from "../base/random.ts";
import { parseExample } from "../data/examples.ts";
import type { Codec } from "../policy/codec.ts";
import type { Group, ScoredGroup } from "../policy/group.ts";

/** Gives a group advantages that are not flat, whatever it says, so that the learner cannot skip it. */
export function withUnevenAdvantages(group: Group): ScoredGroup {
  const middle = (group.completions.length - 1) / 2;
  return {
    ...group,
    advantages: group.completions.map((_, index) => ({ slate: index - middle, rank: middle - index })),
  };
}

const WORDS =
  ("river stone light night summer garden paper silver morning window winter story music mountain " +
    "shadow golden little ocean forest city road house fire glass north island dream storm letter bridge")
    .split(" ");

function words(count: number, random: Random): string {
  return range(count).map(() => WORDS[random.below(WORDS.length)]).join(" ");
}

/** Makes the record of an example. Its prompt grows with `size`. */
export type Inventor = (id: number, size: number) => object;

/** A listener with `size` items of history, and a pool from a catalogue of 900 names. */
export function listener(pool: number): Inventor {
  const catalogue = WORDS.flatMap((first) => WORDS.map((second) => `${first} ${second}`));
  return (id, size) => {
    const names = new Random("listener", id).sample(catalogue, pool + size);
    return {
      id: `u${id}`,
      history: names.slice(pool),
      candidates: names.slice(0, pool),
      relevant: [names[id % pool]],
    };
  };
}

/** A question, and passages of `size` words each. */
export function question(pool: number): Inventor {
  return (id, size) => {
    const random = new Random("question", id);
    const candidates = range(pool).map((index) => ({
      id: `P${index + 1}`,
      title: words(2, random),
      text: words(size, random),
    }));
    return { id: `q${id}`, query: `Which ${words(12, random)}?`, candidates, relevant: ["P1", "P2"] };
  };
}

const MOST_TRIES = 10_000;

/** `count` records whose prompts have about `tokens` tokens under `codec`: all equally many, so nothing compiles twice. */
export function ofLength(invent: Inventor, count: number, tokens: number, codec: Codec): object[] {
  const lengthOf = (record: object): number => codec.prompt(parseExample(record, "invented")).tokens.length;
  let size = 1;
  while (lengthOf(invent(0, size + 1)) <= tokens) size++;
  const length = lengthOf(invent(0, size));
  const records: object[] = [];
  for (let id = 0; records.length < count; id++) {
    if (id === MOST_TRIES) {
      throw new Error(`fewer than ${count} of ${MOST_TRIES} invented prompts have ${length} tokens`);
    }
    const record = invent(id, size);
    if (lengthOf(record) === length) records.push(record);
  }
  return records;
}
