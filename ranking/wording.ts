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
  examples: [{
    task: "recommendation",
    history: ["Tent", "Hiking boots"],
    query: "",
    candidates: ["Compass", "Cake tin", "Sleeping bag"].map((id) => ({ id, title: "", text: "" })),
    answer: ["Sleeping bag", "Compass"],
  }, {
    task: "evidence",
    history: [],
    query: "Which river flows through the city of the Louvre?",
    candidates: [
      { id: "P1", title: "Paris", text: "Paris lies on the Seine." },
      { id: "P2", title: "Everest", text: "Everest is a mountain." },
      { id: "P3", title: "Louvre", text: "The Louvre is in Paris." },
    ],
    answer: ["P3", "P1"],
  }],
};
