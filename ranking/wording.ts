/** Our prompts. Runs and models store a copy, so a change here reaches only new ones. */
import { mapValues } from "../base/lists.ts";
import type { Wording } from "../configs/schema/prompt.ts";
import { BLOCKS } from "./names.ts";

/** The template of the user's message in each format. */
function templates(situation: string, plural: string, naming: string): Wording["evidence"] {
  return mapValues(BLOCKS, (phases, format) => {
    const ranked = { "rank-only": `the ${plural}`, "rank-slate": "this shortlist" }[format] ??
      "your shortlist";
    const rules = {
      slate: `Shortlist up to {slate_cap} ${plural} between <SLATE> and </SLATE>.`,
      rank: `Rank up to {rank_cap} of ${ranked} between <RANK> and </RANK>, best first.`,
    };
    return [
      situation + (format === "rank-slate" ? " The shortlist is: {names}." : ""),
      "",
      "Rules:",
      ...phases.map((phase) => `- ${rules[phase]}`),
      `- Copy the ${naming} exactly, once each, with commas between them.`,
    ].join("\n");
  }) as Wording["evidence"];
}

export const WORDING: Wording = {
  system: "You choose candidates from a list and rank them. You answer with tagged lists and nothing else.",
  recommendation: templates(
    "Someone enjoyed these, oldest first:\n{history}\n\nCandidates:\n{pool}\n\nWhat will they enjoy next?",
    "candidates",
    "names",
  ),
  evidence: templates(
    "Passages:\n{pool}\n\nQuestion: {query}\n\nWhich passages does the answer rest on?",
    "passages",
    "{naming}",
  ),
  // A small model may repeat these answers. With names such as P1, that would pass for an answer of its own.
  examples: [{
    task: "recommendation",
    history: ["Demo tent", "Demo hiking boots"],
    query: "",
    candidates: ["Demo compass", "Demo cake tin", "Demo sleeping bag"].map((id) => ({
      id,
      title: "",
      text: "",
    })),
    answer: ["Demo sleeping bag", "Demo compass"],
  }, {
    task: "evidence",
    history: [],
    query: "Which river flows through the city of the Louvre?",
    candidates: [
      { id: "DemoA", title: "Demo page on Paris", text: "Paris lies on the Seine." },
      { id: "DemoB", title: "Demo page on Everest", text: "Everest is a mountain." },
      { id: "DemoC", title: "Demo page on the Louvre", text: "The Louvre is in Paris." },
    ],
    answer: ["DemoC", "DemoA"],
  }],
};
