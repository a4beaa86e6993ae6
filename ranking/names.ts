import type { Format, PromptSettings } from "../configs/schema/prompt.ts";
import type { Entry } from "./answer.ts";
import { type Candidate, type Example, titleOf } from "./example.ts";

/** What stands between the names in a block. */
export const SEPARATOR = ", ";

/** The opening and closing tag of each block. */
export const TAGS = { slate: ["<SLATE>", "</SLATE>"], rank: ["<RANK>", "</RANK>"] } as const;

export type Phase = keyof typeof TAGS;

/** The blocks that a completion holds in each format, in order. */
export const BLOCKS: Readonly<Record<Format, readonly Phase[]>> = {
  "two-block": ["slate", "rank"],
  "rank-only": ["rank"],
  "select": ["slate"],
  "rank-slate": ["rank"],
};

/**
 * What stands before a block's first name, and between blocks. On one line, both are a space. A tokenizer then
 * splits the first name as it does in the prompt and later in the block, so what the model knows of it carries over.
 * And a small model does not take the end of the first block's line for the end of its answer.
 */
export function spacing({ one_line }: Naming): { afterTag: string; betweenBlocks: string } {
  return one_line ? { afterTag: " ", betweenBlocks: " " } : { afterTag: "", betweenBlocks: "\n" };
}

/** A name with more commas is spelt with semicolons, which bounds the work of matching at each comma. */
const MAX_COMMAS = 16;

/** The pool's names by their comma-separated parts, ignoring case. */
interface Trie {
  readonly next: Map<string, Trie>;
  /** The ids whose names end here, by their parts in the original case. */
  readonly ids: Map<string, string>;
}

interface Names {
  readonly spellings: ReadonlyMap<string, string>;
  readonly trie: Trie;
}

/** The settings that decide how candidates are written. */
export type Naming = Partial<Pick<PromptSettings, "names" | "one_line">>;

const namesByPool = {
  id: new WeakMap<readonly Candidate[], Names>(),
  title: new WeakMap<readonly Candidate[], Names>(),
};

/** The candidates that a prompt may show. A decoupled ranker sees those outside its slate too. */
function shownPool({ candidates, wholePool }: Example): readonly Candidate[] {
  return wholePool ?? candidates;
}

/**
 * How each candidate is written in prompts and completions, by id. That is its id or its title, unless a list of names
 * could then be misread.
 */
export function spellings(example: Example, naming: Naming = {}): ReadonlyMap<string, string> {
  return namesOf(example, naming).spellings;
}

/** The completion that says `target`, in the blocks that `format` has. */
export function writeCompletion(
  example: Example,
  target: Readonly<Record<Phase, readonly string[]>>,
  format: Format,
  naming: Naming = {},
): string {
  const spelt = spellings(example, naming);
  const { afterTag, betweenBlocks } = spacing(naming);
  return BLOCKS[format].map((phase) => {
    const [open, close] = TAGS[phase];
    return open + afterTag + target[phase].map((id) => spelt.get(id) ?? id).join(SEPARATOR) + close;
  }).join(betweenBlocks);
}

/** The entries of a block's content. At each position the pool's longest name wins. */
export function readEntries(content: string, example: Example, naming: Naming = {}): Entry[] {
  const { trie } = namesOf(example, naming);
  const isOffered = (id: string): boolean =>
    !example.wholePool || example.candidates.some((one) => one.id === id);
  const parts = partsOf(content);
  const folded = parts.map(fold);
  // Metrics go by ids, so a name that is not a candidate's must not be one.
  const unknown = (name: string): string =>
    (naming.names === "title" || example.wholePool) &&
      shownPool(example).some(({ id }) => id === name)
      ? `${name} (not offered)`
      : name;
  const entries: Entry[] = [];
  for (let start = 0; start < parts.length;) {
    const { ids, end } = longestMatch(trie, folded, start);
    const [anyCase] = ids.values();
    const id = ids.get(parts.slice(start, end).join()) ?? anyCase;
    if (id !== undefined && isOffered(id)) entries.push({ name: id, inPool: true });
    else if (parts[start] !== "" || id !== undefined) {
      entries.push({ name: unknown(parts.slice(start, end).join(SEPARATOR)), inPool: false });
    }
    start = end;
  }
  return entries;
}

/** Equal for two entries that name the same thing. */
export function entryKey({ name, inPool }: Entry): string {
  return inPool ? `+${name}` : `?${fold(name)}`;
}

/** `text` on one line, with nothing in it that could pass for one of our tags or a chat template's. */
export function plain(text: string): string {
  return text.toWellFormed().replace(/[\s\p{Cc}]+/gu, " ").trim()
    .replace(/<(\/?(?:slate|rank|think)|\|\w+\|)>/gi, "‹$1›").normalize("NFC");
}

function partsOf(text: string): string[] {
  return text.split(",").map(plain);
}

function fold(text: string): string {
  return text.toUpperCase().toLowerCase();
}

function longestMatch(
  root: Trie,
  folded: readonly string[],
  start: number,
): Pick<Trie, "ids"> & { end: number } {
  let match = { ids: root.ids, end: start + 1 };
  let node = root.next.get(folded[start]);
  for (let end = start + 1; node; node = node.next.get(folded[end++])) {
    if (node.ids.size > 0) match = { ids: node.ids, end };
  }
  return match;
}

/** Adds a name unless another id has it already, and gives the node where it ends. */
function insert(root: Trie, name: string, id: string): Trie {
  const parts = partsOf(name);
  let node = root;
  for (const part of parts.map(fold)) {
    const child = node.next.get(part) ?? { next: new Map(), ids: new Map() };
    node.next.set(part, child);
    node = child;
  }
  if (!node.ids.has(parts.join())) node.ids.set(parts.join(), id);
  return node;
}

function plainName(id: string): string {
  const name = plain(id) || "(unnamed)";
  return name.split(",").length > MAX_COMMAS + 1 ? name.replaceAll(",", ";") : name;
}

function namesOf(example: Example, naming: Naming): Names {
  const [pool, by] = [shownPool(example), naming.names ?? "id"];
  const names = namesByPool[by].get(pool) ??
    spell(pool, pool.map((one) => plainName(by === "id" ? one.id : titleOf(one))));
  namesByPool[by].set(pool, names);
  return names;
}

/** Numbers a name that another candidate has too, or that could run into the next entry: "A" beside "B" and "A, B". */
function spell(pool: readonly Candidate[], names: readonly string[]): Names {
  const trie: Trie = { next: new Map(), ids: new Map() };
  const ends = pool.map(({ id }, index) => insert(trie, names[index], id));
  const unclear = ends.map((end, index) =>
    end.ids.get(partsOf(names[index]).join()) !== pool[index].id ||
    end.next.keys().some((part) => trie.next.has(part))
  );
  const usedParts = new Set(names.flatMap(partsOf).map(fold));
  const spellings = new Map(pool.map(({ id }, index) => {
    if (!unclear[index]) return [id, names[index]];
    const numbered = withFreshNumber(names[index], usedParts);
    insert(trie, numbered, id);
    return [id, numbered];
  }));
  return { spellings, trie };
}

function withFreshNumber(name: string, usedParts: Set<string>): string {
  const last = fold(plain(name.slice(name.lastIndexOf(",") + 1)));
  for (let number = 2;; number++) {
    const part = `${last} (${number})`.trim();
    if (usedParts.has(part)) continue;
    usedParts.add(part);
    return `${name} (${number})`;
  }
}
