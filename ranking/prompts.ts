import type { Config } from "../configs/config.ts";
import { type Format, PLACEHOLDER } from "../configs/schema/prompt.ts";
import type { Candidate, Example, Task } from "./example.ts";
import { plain, spellings } from "./names.ts";

const SLATE = "between <SLATE> and </SLATE>";
const RANK = "between <RANK> and </RANK>";

function recommendation(poolHeading: string, request: string): string {
  return `Someone enjoyed these, oldest first:\n{history}\n\n${poolHeading}:\n{candidates}\n\n` +
    `What will they enjoy next? ${request} Copy names exactly, with commas between them, and write nothing else.`;
}

function evidence(poolHeading: string, request: string): string {
  return `${poolHeading}:\n{candidates}\n\nQuestion: {query}\n\n` +
    `Which passages does the answer rest on? ${request} Give their ids, with commas between them, and nothing else.`;
}

const SHORTLIST = `Shortlist up to {slate_cap} ${SLATE}.`;
const BOTH = `${SHORTLIST} Then put up to {rank_cap} from your shortlist, best first, ${RANK}.`;
const ORDER = `Put up to {rank_cap}, best first, ${RANK}.`;

const TEMPLATES: Readonly<Record<Task, Readonly<Record<Format, string>>>> = {
  recommendation: {
    "two-block": recommendation("Candidates", BOTH),
    "rank-only": recommendation("Candidates", ORDER),
    "select": recommendation("Candidates", SHORTLIST),
    "rank-slate": recommendation("A shortlist for them", ORDER),
  },
  evidence: {
    "two-block": evidence("Passages", BOTH),
    "rank-only": evidence("Passages", ORDER),
    "select": evidence("Passages", SHORTLIST),
    "rank-slate": evidence("Shortlisted passages", ORDER),
  },
};

/** A word with the space before it. Scripts that have no spaces are counted in runs of 20 characters. */
const WORD = / ?[^ ]{1,20}/gu;

type PromptConfig = Pick<Config, "prompt" | "reward">;

/** The template of a task's prompts: the config's, else ours. */
export function promptTemplate(task: Task, { prompt }: PromptConfig): string {
  return prompt[task]?.[prompt.format] ?? TEMPLATES[task][prompt.format];
}

/**
 * The user's message for `example`. It shows the latest `keep` items of the history and the first `keep`
 * words of each candidate's text. The instructions, the query and every candidate's name and title are always whole.
 */
export function writePrompt(example: Example, config: PromptConfig, keep = Infinity): string {
  const spelt = spellings(example);
  const titles = example.historyTitles?.slice(-keep) ?? [];
  const values: Readonly<Record<string, string>> = {
    history: example.history.slice(-keep).map((id, at) =>
      line({ id, title: titles[at] ?? "", text: "" }, plain(id), keep)
    ).join("\n"),
    query: plain(example.query),
    candidates: example.candidates.map((item) => line(item, spelt.get(item.id) ?? item.id, keep)).join("\n"),
    slate_cap: String(config.reward.slate_cap),
    rank_cap: String(config.reward.rank_cap),
  };
  // One pass, so that braces in the example's own text are left alone.
  return promptTemplate(example.task, config).replace(PLACEHOLDER, (_, name: string) => values[name]).trim();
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
