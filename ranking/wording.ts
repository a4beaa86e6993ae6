/** Our prompts. A model keeps the version that it was trained with, so a released version never changes. */
import type { Format, PromptSettings } from "../configs/schema/prompt.ts";
import type { Task } from "./example.ts";
import { BLOCKS, SEPARATOR, TAGS } from "./names.ts";

/** The system message from version 2 on. */
export const SYSTEM =
  "You choose candidates from a list and rank them. You answer with tagged lists and nothing else.";

/** The template of the user's message. */
export function wording(task: Task, prompt: PromptSettings): string {
  return (prompt.version ?? 1) >= 2 ? withRules(task, prompt) : FIRST_VERSION[task][prompt.format];
}

function withRules(task: Task, { format, names, version }: PromptSettings): string {
  const isEvidence = task === "evidence";
  const [plural, called] = isEvidence
    ? ["passages", names === "title" ? "titles" : "ids"]
    : ["candidates", "names"];
  const situation = isEvidence
    ? "Passages:\n{pool}\n\nQuestion: {query}\n\nWhich passages does the answer rest on?"
    : "Someone enjoyed these, oldest first:\n{history}\n\nCandidates:\n{pool}\n\nWhat will they enjoy next?";
  const ranked = format === "rank-only"
    ? `the ${plural}`
    : format === "rank-slate"
    ? "this shortlist"
    : "your shortlist";
  const rules = {
    slate: `Shortlist up to {slate_cap} ${plural} ${SLATE}.`,
    rank: `Rank up to {rank_cap} of ${ranked} ${RANK}, best first.`,
  };
  const examples = { slate: ["First", "Second"], rank: ["Second", "First"] };
  const form = BLOCKS[format].map((phase) => TAGS[phase].join(examples[phase].join(SEPARATOR)));
  return [
    situation + (format === "rank-slate" ? " The shortlist is: {names}." : ""),
    "",
    "Rules:",
    ...BLOCKS[format].map((phase) => `- ${rules[phase]}`),
    `- Copy the ${called} exactly, once each, with commas between them.`,
    ...version === 2 ? ["", "Answer in this form:", ...form] : [],
  ].join("\n");
}

const [SLATE, RANK] = [TAGS.slate, TAGS.rank].map(([open, close]) => `between ${open} and ${close}`);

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

const FIRST_VERSION: Readonly<Record<Task, Readonly<Record<Format, string>>>> = {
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
