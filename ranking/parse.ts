import type { Format } from "../configs/schema/prompt.ts";
import { type Answer, type Entry, RANK_PHASE, SLATE_PHASE } from "./answer.ts";
import type { Example } from "./example.ts";
import { BLOCKS, type Naming, type Phase, readEntries, TAGS } from "./names.ts";

/** UTF-16 offsets into a completion: from `start` up to, but without, `end`. */
export type Span = readonly [start: number, end: number];

export interface ParsedCompletion {
  readonly answer: Answer;
  /** The text that each phase's loss trains. A phase whose block is missing trains on tags too. */
  readonly trained: Readonly<Record<Phase, readonly Span[]>>;
  /** The tags of the blocks that count. */
  readonly tags: readonly Span[];
}

interface Block {
  readonly entries: Entry[];
  readonly content: Span;
  readonly tags: readonly [Span, Span];
}

const THINK = "<think>";
const END_THINK = "</think>";

/**
 * Reads a completion as it is, in time linear in its length.
 * @param options.thinking Whether the prompt is known to have opened a thinking block.
 */
export function parseCompletion(
  text: string,
  example: Example,
  format: Format,
  { thinking = false, naming }: { thinking?: boolean; naming?: Naming } = {},
): ParsedCompletion {
  const visible = blankThinking(text, thinking);
  const answer: Partial<Record<Phase, Entry[]>> = {};
  const trained: Record<Phase, Span[]> = { slate: [], rank: [] };
  const tags: Span[] = [];
  let from = 0;
  for (const phase of BLOCKS[format]) {
    const block = findBlock(visible, from, phase, (content) => readEntries(content, example, naming));
    if (!block) {
      trained[phase].push([from < text.length ? from : 0, text.length]);
      break;
    }
    answer[phase] = block.entries;
    trained[phase].push(block.content);
    tags.push(...block.tags);
    from = block.tags[1][1];
  }
  return { answer, trained, tags };
}

/**
 * The phase bits of each token, from the text of each. A token belongs to a phase that trains any of its characters.
 * One that reaches into both blocks counts for the slate alone; it has both phases only where the parser
 * gives one character to both.
 */
export function phasesOf(texts: readonly string[], trained: ParsedCompletion["trained"]): Uint8Array {
  const characters = new Uint8Array(texts.join("").length);
  for (const [phase, bit] of [["slate", SLATE_PHASE], ["rank", RANK_PHASE]] as const) {
    for (const [start, end] of trained[phase]) for (let i = start; i < end; i++) characters[i] |= bit;
  }
  let start = 0;
  return Uint8Array.from(texts, ({ length }) => {
    // A token with no text holds the first bytes of the next character.
    const own = characters.subarray(start, start + Math.max(1, length));
    start += length;
    return own.find((bits) => (bits & SLATE_PHASE) !== 0) ?? own.find(Boolean) ?? 0;
  });
}

/** 1: every block of the format is there. 2: a slate lacks its ranking. 3: the first block is missing. */
export function caseOf(answer: Answer, format: Format): 1 | 2 | 3 {
  const missing = BLOCKS[format].findIndex((phase) => answer[phase] === undefined);
  return missing < 0 ? 1 : missing === 0 ? 3 : 2;
}

function findBlock(
  text: string,
  from: number,
  phase: Phase,
  read: (content: string) => Entry[],
): Block | undefined {
  const [open, close] = TAGS[phase];
  const opened = text.indexOf(open, from);
  const start = opened + open.length;
  const end = opened < 0 ? -1 : text.indexOf(close, start);
  if (end < 0) return undefined;
  return {
    entries: read(text.slice(start, end)),
    content: [start, end],
    tags: [[opened, start], [end, end + close.length]],
  };
}

/** `text` with spaces in place of each thinking block, so that offsets stay. One that is never closed runs to the end. */
function blankThinking(text: string, startsInside: boolean): string {
  let visible = "";
  let from = 0;
  let opened = text.indexOf(THINK);
  // An end without a start shows that a chat template opened the first block in the prompt.
  if (startsInside || text.lastIndexOf(END_THINK, opened < 0 ? Infinity : opened) >= 0) opened = 0;
  while (opened >= 0) {
    const closed = text.indexOf(END_THINK, opened);
    const end = closed < 0 ? text.length : closed + END_THINK.length;
    visible += text.slice(from, opened) + " ".repeat(end - opened);
    from = end;
    opened = text.indexOf(THINK, from);
  }
  return visible + text.slice(from);
}
