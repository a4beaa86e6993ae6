/** The made-up problems that prompts of version 3 answer before they ask the real one. Like the wording, they never change. */
import type { Example, Task } from "./example.ts";

const NOTHING = { id: "worked example", history: [], query: "" };

/** `relevant` lists the answer, best first. */
export const WORKED_EXAMPLES: Readonly<Record<Task, Example>> = {
  recommendation: {
    ...NOTHING,
    task: "recommendation",
    history: ["Tent", "Hiking boots"],
    candidates: ["Compass", "Cake tin", "Sleeping bag"].map((id) => ({ id, title: "", text: "" })),
    relevant: new Map([["Sleeping bag", 2], ["Compass", 1]]),
  },
  evidence: {
    ...NOTHING,
    task: "evidence",
    query: "Which river flows through the city of the Louvre?",
    candidates: [
      { id: "P1", title: "Paris", text: "Paris lies on the Seine." },
      { id: "P2", title: "Everest", text: "Everest is a mountain." },
      { id: "P3", title: "Louvre", text: "The Louvre is in Paris." },
    ],
    relevant: new Map([["P3", 2], ["P1", 1]]),
  },
};
