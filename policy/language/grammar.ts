import type { Room } from "../../ranking/limits.ts";
import type { Grammar, GrammarState, OpenBlock, Target } from "../codec.ts";

type Tokens = readonly number[];

/** The tokens of one block's tags, and how many items it may hold. */
export interface BlockPieces {
  readonly phase: keyof Target;
  /** With whatever comes between the block and the one before it. */
  readonly open: Tokens;
  readonly close: Tokens;
  readonly cap: number;
}

/** The tokens of one candidate's name: first in its block, and later with the separator before it. */
export interface NamePieces {
  readonly first: Tokens;
  readonly later: Tokens;
}

/** What one example's completions are put together from. Each piece is encoded alone, so no token spans two. */
export interface Pieces {
  readonly blocks: readonly BlockPieces[];
  readonly names: ReadonlyMap<string, NamePieces>;
}

/** A position within one piece, and the paths that may follow that piece. */
interface Path {
  readonly tokens: Tokens;
  readonly position: number;
  onward(): Path[];
}

/** The tokens of the completion that says `target`. */
export function assemble({ blocks, names }: Pieces, target: Target): number[] {
  return blocks.flatMap(({ phase, open, close }) => [...open, ...listOf(names, target[phase]), ...close]);
}

/** The first block as far as the ids `written`, and the tokens of each possible next entry. */
export function openBlockOf(
  { blocks: [{ open, close }], names }: Pieces,
  written: readonly string[],
): OpenBlock {
  const pool = [...names.values()];
  return {
    tokens: [...open, ...listOf(names, written)],
    names: pool.map(({ first, later }) => written.length === 0 ? first : later),
    nameEnds: [...new Set([close[0], ...pool.map(({ later }) => later[0])])],
  };
}

function listOf(names: Pieces["names"], ids: readonly string[]): number[] {
  return ids.flatMap((id, index) => {
    const name = names.get(id);
    if (!name) throw new Error(`The target names ${JSON.stringify(id)}, which is not in the pool`);
    return index === 0 ? name.first : name.later;
  });
}

/**
 * Allows exactly the well-formed completions: each block holds from one item to its cap, none twice, drawn from the
 * block before it or, if it is the first, from the pool.
 * @param options.fill Whether a block may close only once it can take no more.
 * @param options.emptySlates Whether a slate may be empty although a candidate fits.
 */
export function grammarOf(
  { blocks, names }: Pieces,
  { fill, emptySlates, room }: { fill: boolean; emptySlates?: boolean; room: Room },
): Grammar {
  function opening(index: number, choices: readonly NamePieces[]): Path[] {
    if (index === blocks.length) return [];
    return [path(blocks[index].open, () => within(index, choices, []))];
  }

  function within(index: number, choices: readonly NamePieces[], chosen: readonly NamePieces[]): Path[] {
    const { phase, cap, close } = blocks[index];
    const fits = room(chosen.map((name) => positions.get(name)!));
    const open = chosen.length < cap
      ? choices.filter((name) => !chosen.includes(name) && fits(positions.get(name)!))
      : [];
    const items = open.map((name) =>
      path(chosen.length === 0 ? name.first : name.later, () => within(index, choices, [...chosen, name]))
    );
    const mayClose = open.length === 0 || (chosen.length > 0 ? !fill : emptySlates && phase === "slate");
    return mayClose ? [...items, path(close, () => opening(index + 1, chosen))] : items;
  }

  const pool = [...names.values()];
  const positions = new Map(pool.map((name, at) => [name, at]));
  const pieces = [
    ...blocks.flatMap(({ open, close }) => [open, close]),
    ...pool.flatMap(({ first, later }) => [first, later]),
  ];
  return { alphabet: [...new Set(pieces.flat())], start: new State(opening(0, pool)) };
}

/** Allows one piece of the first choice, then one of the second, and so on. */
export function oneOfEach(choices: readonly (readonly Tokens[])[]): GrammarState {
  const from = (index: number): Path[] =>
    choices[index]?.map((piece) => path(piece, () => from(index + 1))) ?? [];
  return new State(from(0));
}

function path(tokens: Tokens, onward: () => Path[]): Path {
  return { tokens, position: 0, onward };
}

/** All paths that fit the tokens so far. There are several while one name is the start of another: P1 and P10. */
class State implements GrammarState {
  readonly allowed: Tokens;

  constructor(private readonly paths: readonly Path[]) {
    this.allowed = [...new Set(paths.map(({ tokens, position }) => tokens[position]))];
  }

  next(token: number): GrammarState {
    const fitting = this.paths.filter(({ tokens, position }) => tokens[position] === token);
    if (fitting.length === 0) throw new Error(`The grammar does not allow token ${token} here`);
    return new State(
      fitting.flatMap((path) =>
        path.position + 1 < path.tokens.length ? { ...path, position: path.position + 1 } : path.onward()
      ),
    );
  }
}
