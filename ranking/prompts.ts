import type { Config } from "../configs/config.ts";
import { PLACEHOLDER } from "../configs/schema/prompt.ts";
import type { Candidate, Example, Task } from "./example.ts";
import { plain, SEPARATOR, shownPool, spellings } from "./names.ts";
import { SYSTEM, wording } from "./wording.ts";

/** A word with the space before it. Scripts that have no spaces are counted in runs of 20 characters. */
const WORD = / ?[^ ]{1,20}/gu;

type PromptConfig = Pick<Config, "prompt" | "reward">;

/** The template of a task's prompts: the config's, else ours. */
export function promptTemplate(task: Task, { prompt }: PromptConfig): string {
  return prompt[task]?.[prompt.format] ?? wording(task, prompt);
}

/** The system message: the config's, else ours if our wording has one and is used. */
export function systemMessage(task: Task, { prompt }: PromptConfig): string | undefined {
  return prompt.system ?? (prompt.version === 2 && !prompt[task]?.[prompt.format] ? SYSTEM : undefined);
}

/**
 * The user's message for `example`. It shows the latest `keep` items of the history and the first `keep`
 * words of each candidate's text. The instructions, the query and every candidate's name and title are always whole.
 */
export function writePrompt(example: Example, config: PromptConfig, keep = Infinity): string {
  const spelt = spellings(example, config.prompt);
  const isByTitle = config.prompt.names === "title";
  const nameOf = ({ id }: Candidate): string => spelt.get(id) ?? id;
  const lines = (pool: readonly Candidate[]): string =>
    pool.map((item) => line(isByTitle ? { ...item, title: "" } : item, nameOf(item), keep)).join("\n");
  const titles = example.historyTitles?.slice(-keep) ?? [];
  const values: Readonly<Record<string, string | undefined>> = {
    history: example.history.slice(-keep).map((id, at) =>
      isByTitle
        ? `- ${plain(titles[at] || id)}`
        : line({ id, title: titles[at] ?? "", text: "" }, plain(id), keep)
    ).join("\n"),
    query: plain(example.query),
    candidates: lines(example.candidates),
    pool: example.wholePool && lines(shownPool(example, config.prompt)),
    names: example.candidates.map(nameOf).join(SEPARATOR),
    slate_cap: String(config.reward.slate_cap),
    rank_cap: String(config.reward.rank_cap),
  };
  // One pass, so that braces in the example's own text are left alone.
  return promptTemplate(example.task, config).replace(
    PLACEHOLDER,
    (_, name: string) => values[name] ?? values.candidates!,
  ).trim();
}

function line({ title, text }: Candidate, name: string, keep: number): string {
  const about = [title && `[${plain(title)}]`, firstWords(text, keep)].filter(Boolean).join(" ");
  return about ? `- ${name}: ${about}` : `- ${name}`;
}

function firstWords(text: string, count: number): string {
  if (count === Infinity) return plain(text);
  // Only as much is cleaned as can be shown, for passages may be long.
  const start = plain(text.trimStart().slice(0, count * 256));
  return start.matchAll(WORD).take(count).map(([word]) => word).toArray().join("");
}
