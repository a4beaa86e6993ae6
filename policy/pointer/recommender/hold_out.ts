import { InputError } from "../../../base/errors.ts";
import { sum } from "../../../base/lists.ts";
import { deriveSeed, Random } from "../../../base/random.ts";
import { quote } from "../../../base/text.ts";
import { type Example, userOf, type UserSequence } from "../../../ranking/example.ts";
import type { RecoveredSequence } from "./sequences.ts";

/** The fraction of all interactions that may be held out. More would make the features unlike those of the whole log. */
const HELD_OUT_FRACTION = 0.25;
const MAX_EXAMPLES = 10_000;

export interface HoldOut {
  /** The training examples of the users that were held out, in their order in `train`. */
  readonly examples: Example[];
  /** The sequences of all other users. Features made from these have not seen the targets of `examples`. */
  readonly sequences: UserSequence[];
}

/**
 * Sets whole users aside, among those who have training examples. At least one is, even if none remains. They are
 * chosen by a hash of their names, so that a later run on a longer log holds out nearly the same ones.
 * @throws InputError if no example belongs to a user of `sequences`.
 */
export function holdOut(
  sequences: readonly RecoveredSequence[],
  train: readonly Example[],
): HoldOut {
  const sizes = new Map<string, number>();
  const owners = new Map<string, string>();
  for (const { user, items, examples = [] } of sequences) {
    sizes.set(user, (sizes.get(user) ?? 0) + items.length);
    for (const id of examples) owners.set(id, user);
  }
  const examplesOf = Map.groupBy(train, ({ id }) => owners.get(id) ?? userOf(id));
  const users = [...sizes.keys()].filter((user) => examplesOf.has(user))
    .map((user) => ({ user, hash: deriveSeed("hold-out", user) }))
    .sort((a, b) => a.hash - b.hash)
    .map(({ user }) => user);
  if (users.length === 0) {
    throw new InputError(
      `No training example names a user of the training sequences: ${quote(train[0]?.id ?? "")} ` +
        "should have the form USER:NUMBER. Prepare the folder again, so that both come from one log.",
    );
  }

  const held = new Set<string>();
  let room = HELD_OUT_FRACTION * sum(sizes.values());
  let count = 0;
  for (const user of users) {
    if (count >= MAX_EXAMPLES) break;
    if (sizes.get(user)! > room) continue;
    held.add(user);
    room -= sizes.get(user)!;
    count += examplesOf.get(user)!.length;
  }
  if (held.size === 0) held.add(users.reduce((a, b) => sizes.get(b)! < sizes.get(a)! ? b : a));
  const chosen = new Set(
    new Random("hold-out").sample([...held].flatMap((user) => examplesOf.get(user)!), MAX_EXAMPLES),
  );
  return {
    examples: train.filter((example) => chosen.has(example)),
    sequences: sequences.filter(({ user }) => !held.has(user)),
  };
}
