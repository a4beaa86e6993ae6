/** Input that a model did not read, and output that was cut off. The user is told of both. */
import { quote } from "../base/text.ts";
import type { Config } from "../configs/config.ts";
import type { Example } from "../ranking/example.ts";
import { caseOf } from "../ranking/parse.ts";
import { unreadKey } from "../ranking/unread.ts";
import type { Completion, Group } from "./group.ts";

/** Each is there only if it applies. */
export interface Omissions {
  /** The history or a passage was shortened to fit the model. */
  readonly shortened?: boolean;
  /** The completion reached `rollout.max_tokens` before its answer was whole. */
  readonly cutOff?: boolean;
  /** A key that seems to hold a candidate's text, and that the model does not read. */
  readonly unreadKey?: string;
}

export function isCutOff({ tokens, answer }: Completion, { rollout, prompt }: Config): boolean {
  return tokens.length >= rollout.max_tokens && caseOf(answer, prompt.format) !== 1;
}

/** Of a group of one. */
export function omissionsOf({ example, prompt, completions }: Group, config: Config): Omissions {
  const cutOff = isCutOff(completions[0], config);
  return omissionsIn({ shortened: prompt.shortened, cutOff, ...unreadIn(example, config) });
}

/** Picks the omissions that apply out of a larger object, such as an answer. */
export function omissionsIn({ shortened, cutOff, unreadKey }: Omissions): Omissions {
  return { ...(shortened && { shortened }), ...(cutOff && { cutOff }), ...(unreadKey && { unreadKey }) };
}

export function unreadIn(example: Example, { model }: Config): Pick<Omissions, "unreadKey"> {
  const readsText = (model.path ?? model.encoder) !== undefined;
  const key = readsText ? unreadKey(example, model.fields) : undefined;
  return key === undefined ? {} : { unreadKey: key };
}

/** A sentence on each kind of omission among `all`, which has an entry for each example. */
export function describeOmissions(all: readonly Omissions[]): string[] {
  const key = all.find(({ unreadKey }) => unreadKey !== undefined)?.unreadKey ?? "";
  const sentences = {
    shortened: "the history or a passage was shortened to fit the model.",
    cutOff: "the completion was cut off at rollout.max_tokens, before its answer was whole.",
    unreadKey: `candidates have no "text", and what is under ${quote(key)} is not read. Rename it to "text".`,
  };
  return Object.entries(sentences).flatMap(([kind, sentence]) => {
    const { length } = all.filter((omissions) => kind in omissions);
    return length === 0 ? [] : `In ${length} of ${all.length} examples, ${sentence}`;
  });
}
