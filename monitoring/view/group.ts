import { basename } from "node:path";
import { mean } from "../../base/lists.ts";
import { printable } from "../../base/text.ts";
import type { Config } from "../../configs/config.ts";
import type { RewardSettings } from "../../configs/schema/method.ts";
import type { Answer } from "../../ranking/answer.ts";
import type { Example } from "../../ranking/example.ts";
import { BLOCKS, entryKey, type Phase } from "../../ranking/names.ts";
import { slateMeasure } from "../../ranking/rewards.ts";
import type { GroupSample } from "../events.ts";
import { metricLabel } from "./format.ts";
import type { Group, Item } from "./view.ts";

/** How much of a group is shown. */
const MAX = { completions: 16, items: 24, history: 12, name: 60, text: 600 } as const;

export function groupOf(
  { step, example, completions }: GroupSample,
  { prompt: { format }, reward }: Config,
): Group {
  const shown = completions.slice(0, MAX.completions);
  const count = shown.length < completions.length ? `${shown.length} of ${completions.length}` : shown.length;
  const relevant = [...example.relevant.keys()].map((id): Item => ({
    text: nameOf(id, example),
    mark: "relevant",
  }));
  return {
    kind: "group",
    caption: `Step ${step}, example ${clip(example.id, MAX.name)}: ` +
      `${count} completions from a pool of ${example.candidates.length}.`,
    prompt: [
      promptOf(example),
      ...relevant.length > 0 ? [{ label: "Relevant", items: limited(relevant) }] : [],
    ],
    phases: BLOCKS[format].map((phase) => {
      const rewards = completions.flatMap((completion) => completion[phase].reward ?? []);
      const measure = measureOf(phase, example, reward);
      return { name: metricLabel(phase), measure, mean: rewards.length > 0 ? mean(rewards) : null };
    }),
    completions: shown.map((completion) => ({
      blocks: BLOCKS[format].map((phase) => ({
        ...completion[phase],
        items: itemsOf(completion.answer, phase, example),
      })),
      text: completion.case === 1 ? undefined : clip(completion.text, MAX.text),
    })),
  };
}

function measureOf(phase: Phase, example: Example, settings: RewardSettings): string {
  const builtIn = phase === "rank"
    ? `NDCG@${settings.ndcg_cutoff} of the ranking, against the best order of its slate`
    : settings.reader_url !== undefined
    ? "F1 of the reader's answer from the slate, less the passages' cost"
    : example.unanswerable
    ? "1 for an empty slate, since no candidate is relevant"
    : slateMeasure(example, settings) === "f1"
    ? "F1 of the slate against the relevant items"
    : "the share of the relevant items that the slate holds";
  return settings.module === undefined
    ? builtIn
    : `what ${phase} in ${printable(basename(settings.module))} returns. Without that function, ${builtIn}`;
}

function promptOf({ task, query, history }: Example): Group["prompt"][number] {
  if (task === "evidence") return { label: "Query", items: [{ text: clip(query, MAX.text), mark: "prose" }] };
  const latest = history.slice(-MAX.history).map((name) => ({ text: clip(name, MAX.name) }));
  const earlier = history.length - latest.length;
  return {
    label: "History",
    items: earlier > 0 ? [{ text: `${earlier} earlier`, mark: "prose" }, ...latest] : latest,
  };
}

function itemsOf(answer: Answer, phase: Phase, example: Example): Item[] | undefined {
  const offered = answer.slate && new Set(answer.slate.map(entryKey));
  const items = answer[phase]?.map((entry): Item => {
    if (!entry.inPool) return { text: clip(entry.name, MAX.name), mark: "stray" };
    const text = nameOf(entry.name, example);
    if (offered && !offered.has(entryKey(entry))) return { text, mark: "stray" };
    return example.relevant.has(entry.name) ? { text, mark: "relevant" } : { text };
  });
  return items && limited(items);
}

function nameOf(id: string, { task, candidates }: Example): string {
  const title = candidates.find((candidate) => candidate.id === id)?.title;
  // Passages often share their article's title.
  return clip(title && task === "evidence" ? `${id} ${title}` : title || id, MAX.name);
}

function limited(items: Item[]): Item[] {
  const hidden = items.length - MAX.items;
  return hidden > 0 ? [...items.slice(0, MAX.items), { text: `and ${hidden} more`, mark: "prose" }] : items;
}

function clip(text: string, length: number): string {
  const short = text.length > length ? `${text.slice(0, length - 1).toWellFormed()}…` : text;
  return printable(short.replace(/\r?\n/g, " ↵ "));
}
