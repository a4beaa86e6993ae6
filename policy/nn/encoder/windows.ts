/** Cuts a long text into overlapping windows that each fit an encoder. */
import type { Span } from "../../../ranking/example.ts";
import { MAX_CHARACTERS } from "./tokenizer.ts";

/** The number of tokens in a text. */
export type Count = (text: string) => number;

/** A window ends between two of these: words, or a few characters of a script that has no spaces. */
const PIECE = / *[^ 。！？\n]{0,24}[。！？\n]?/gu;
const SENTENCE_END = /[.!?。！？।\n]["'”’)\]]?$/;

interface Piece {
  readonly start: number;
  readonly text: string;
  readonly tokens: number;
}

/**
 * The windows of `text`, each of at most `room` tokens unless it is a single piece. It reads no further than the windows
 * that are taken, so a caller can stop early.
 */
export function* windowsOf(text: string, room: number, count: Count): Generator<Span> {
  const end = Math.min(text.length, MAX_CHARACTERS);
  let [start, tokens, pieces] = [0, 0, [] as Piece[]];
  for (const { 0: word, index } of text.slice(0, end).matchAll(PIECE)) {
    const piece = { start: index, text: word, tokens: count(word) };
    if (tokens > 0 && piece.tokens > 0 && tokens + piece.tokens > room) {
      yield [start, index];
      pieces = overlap(pieces, Math.min(room / 2, room - piece.tokens));
      tokens = pieces.reduce((total, { tokens }) => total + tokens, 0);
      start = pieces[0]?.start ?? index;
    }
    pieces.push(piece);
    tokens += piece.tokens;
  }
  yield [start, end];
}

/** What the next window reads again: the unfinished sentence, or a quarter of `most` tokens if that is longer than `most`. */
function overlap(pieces: readonly Piece[], most: number): Piece[] {
  let [fallback, tokens] = [pieces.length, 0];
  for (let first = pieces.length; first > 0 && tokens <= most; tokens += pieces[--first].tokens) {
    if (SENTENCE_END.test(pieces[first - 1].text)) return pieces.slice(first);
    if (tokens <= most / 4) fallback = first;
  }
  return pieces.slice(fallback);
}
