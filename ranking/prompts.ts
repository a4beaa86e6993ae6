import type { Config } from "../configs/config.ts";
import { PLACEHOLDER, type Wording } from "../configs/schema/prompt.ts";
import type { Candidate, Example, Task } from "./example.ts";
import { type Naming, plain, SEPARATOR, spellings, writeCompletion } from "./names.ts";
import { narrowPool } from "./targets.ts";

/** A word with the space before it. Scripts that have no spaces are counted in runs of 20 characters. */
const WORD = / ?[^ ]{1,20}/gu;

type PromptConfig = Pick<Config, "prompt" | "reward">;

/** One turn of a chat. */
export interface Message {
  readonly role: "system" | "user" | "assistant";
  readonly content: string;
}

/** The template of a task's prompts: the config's, else ours. */
export function promptTemplate(task: Task, { prompt }: PromptConfig): string {
  return prompt[task]?.[prompt.format] ?? prompt.wording![task][prompt.format];
}

/** The messages before the user's. Our system message and our worked example come only with our template. */
export function openingMessages(task: Task, config: PromptConfig): Message[] {
  const { prompt } = config;
  const ours = prompt[task]?.[prompt.format] ? undefined : prompt.wording;
  const system = prompt.system ?? ours?.system;
  return [
    ...system ? [{ role: "system" as const, content: system }] : [],
    ...(ours?.examples ?? []).filter((one) => one.task === task).flatMap((one) => workedExample(one, config)),
  ];
}

/** A small model copies the form of its own earlier turn, where it ignores a form that it is told of. */
function workedExample({ answer, ...problem }: Wording["examples"][number], config: PromptConfig): Message[] {
  const { prompt, reward } = config;
  const whole = { ...problem, id: "worked example", relevant: new Map() };
  const slate = answer.slice(0, reward.slate_cap);
  const example = prompt.format === "rank-slate" ? narrowPool(whole, slate) : whole;
  const blocks = { slate, rank: slate.slice(0, reward.rank_cap) };
  return [
    { role: "user", content: writePrompt(example, config) },
    { role: "assistant", content: writeCompletion(example, blocks, prompt.format, prompt) },
  ];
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
  const values: Readonly<Record<string, string | undefined>> = {
    history: historyItems(example).slice(-keep).map((item) => historyLine(item, config.prompt)).join("\n"),
    query: plain(example.query),
    candidates: lines(example.candidates),
    pool: example.wholePool && lines(example.wholePool),
    naming: isByTitle ? "titles" : "ids",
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

/** A history's items, oldest first. */
export function historyItems({ history, historyTitles }: Example): Candidate[] {
  return history.map((id, at) => ({ id, title: historyTitles?.[at] ?? "", text: "" }));
}

/** An item as a prompt's history shows it. */
export function historyLine({ id, title }: Candidate, { names }: Naming): string {
  return names === "title" ? `- ${plain(title || id)}` : line({ id, title, text: "" }, plain(id), Infinity);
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
