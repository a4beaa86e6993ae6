import { isAscii } from "node:buffer";
import { InputError } from "./errors.ts";
import { joinBytes, readBytes } from "./text_bytes.ts";
import { isUtf8, markedEncoding, MISREAD_UTF_8, namedEncoding, NOT_WESTERN } from "./text_encoding.ts";

export interface TextOptions {
  /** For a file without a byte-order mark. By default UTF-8, or Windows-1252 where the text looks Western. */
  readonly encoding?: string;
  /** What the file is known to be if it is not UTF-8, so that nothing is guessed. */
  readonly legacyEncoding?: string;
  /** How this user can name an encoding, for messages: `--encoding` by default, `null` if they cannot. */
  readonly encodingFlag?: string | null;
  /** The most bytes to accept, after unpacking. By default 256 MiB for `readText`, and no limit for streams. */
  readonly maxBytes?: number;
  /** Gives the bytes when they are not on disk, as in an archive. The path then only names them in messages. */
  readonly open?: () => AsyncIterable<Uint8Array>;
}

export interface Line {
  readonly text: string;
  /** From 1. */
  readonly number: number;
}

/** The most characters in one line or record. */
export const MAX_RECORD_LENGTH = 64 * 2 ** 20;

/** A user's text file, whatever its encoding, packed with gzip or not. Every line end becomes `\n`. */
export async function readText(path: string, options: TextOptions = {}): Promise<string> {
  const maxBytes = options.maxBytes ?? 256 * 2 ** 20;
  return (await Array.fromAsync(streamText(path, { ...options, maxBytes }))).join("");
}

/** The lines of {@link readText}, blank ones too, as a stream. */
export async function* readLines(path: string, options: TextOptions = {}): AsyncGenerator<Line> {
  let rest = "";
  let number = 0;
  for await (const chunk of streamText(path, options)) {
    const lines = chunk.split("\n");
    lines[0] = rest + lines[0];
    rest = lines.pop() ?? "";
    for (const text of lines) yield { text, number: ++number };
    if (rest.length > MAX_RECORD_LENGTH) {
      throw new InputError(
        `${path} line ${number + 1}: the line is over the limit of 64 MiB. Is this the right file?`,
      );
    }
  }
  if (rest !== "") yield { text: rest, number: number + 1 };
}

/** The text of {@link readText}, in pieces that end anywhere. */
export async function* streamText(path: string, options: TextOptions = {}): AsyncGenerator<string> {
  const decoder = new FileDecoder(path, options);
  const { maxBytes = Infinity } = options;
  let size = 0;
  for await (const bytes of readBytes(path, options.open)) {
    if ((size += bytes.length) > maxBytes) {
      const limit = maxBytes.toLocaleString("en-US");
      throw new InputError(`${path}: the file is over the limit of ${limit} bytes. Is this the right file?`);
    }
    yield decoder.decode(bytes, false);
  }
  yield decoder.decode(new Uint8Array(), true);
}

/** A user's text within a message: quoted, shortened, and unable to steer a terminal. */
export function quote(text: string): string {
  return printable(JSON.stringify(text.length > 80 ? `${text.slice(0, 79)}…` : text));
}

/** `text` with its control characters spelled out. */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}

/** Decodes one file piece by piece. It settles on an encoding at the first byte that is not ASCII. */
class FileDecoder {
  #decoder?: TextDecoder;
  #started = false;
  /** Whether Windows-1252 was guessed, and whether the user has been told. */
  #guess: "none" | "untold" | "told" = "none";
  #undecided: Uint8Array = new Uint8Array();
  #afterReturn = false;
  #line = 1;

  constructor(private readonly path: string, private readonly options: TextOptions) {}

  decode(bytes: Uint8Array, isLast: boolean): string {
    if (!this.#started) this.#start(bytes);
    if (this.#decoder === undefined) {
      // One more piece is awaited, since the first such byte may be the last of this one.
      const waits = this.#undecided.length === 0 && !isLast && !isAscii(bytes);
      bytes = joinBytes(this.#undecided, bytes);
      this.#undecided = waits ? bytes : new Uint8Array();
      if (waits) return "";
      if (!isAscii(bytes)) this.#choose(isUtf8(bytes, isLast));
    }
    const text = this.#tidy(this.#decodeStrictly(bytes, isLast));
    this.#check(text);
    this.#line += countLineEnds(text);
    return text;
  }

  get #encoding(): string {
    return this.#decoder?.encoding ?? "utf-8";
  }

  #start(head: Uint8Array): void {
    const named = this.options.encoding === undefined ? undefined : namedEncoding(this.options.encoding);
    this.#settle(markedEncoding(head, this.path) ?? named);
    this.#started = true;
  }

  #choose(isUtf8: boolean): void {
    const { legacyEncoding } = this.options;
    this.#settle(isUtf8 ? "utf-8" : legacyEncoding ?? "windows-1252");
    if (!isUtf8 && legacyEncoding === undefined) this.#guess = "untold";
  }

  #settle(encoding: string | undefined): void {
    if (encoding !== undefined) this.#decoder = new TextDecoder(encoding, { fatal: true });
  }

  #decodeStrictly(bytes: Uint8Array, isLast: boolean): string {
    try {
      return (this.#decoder ?? new TextDecoder()).decode(bytes, { stream: !isLast });
    } catch {
      const text = this.#tidy(new TextDecoder(this.#encoding).decode(bytes));
      // A piece may begin within a character, which is no fault.
      const place = this.#place(text, text.indexOf("\ufffd", 3));
      throw new InputError(`${place} is not valid ${this.#encoding}. ${this.#hint()}`);
    }
  }

  /** Unifies line ends, and drops the marks that joined files and DOS tools leave behind. */
  #tidy(text: string): string {
    if (text === "") return text;
    const start = this.#afterReturn && text.startsWith("\n") ? 1 : 0;
    this.#afterReturn = text.endsWith("\r");
    return text.slice(start).replace(/\r\n?/g, "\n").replaceAll("\ufeff", "").replaceAll("\x1a", "");
  }

  #check(text: string): void {
    const zero = text.indexOf("\0");
    if (zero >= 0) {
      throw new InputError(
        `${this.#place(text, zero)} holds a zero byte, so this is not text. Is this the right file?`,
      );
    }
    if (this.#guess === "none") return;
    const mixed = text.search(MISREAD_UTF_8);
    if (mixed >= 0) {
      throw new InputError(
        `${this.#place(text, mixed)} is UTF-8, but other text in the file is not. Save all of it as UTF-8.`,
      );
    }
    const odd = text.search(NOT_WESTERN);
    if (odd >= 0) {
      throw new InputError(
        `${this.#place(text, odd)} is neither UTF-8 nor Western European text. ${this.#hint()}`,
      );
    }
    if (this.#guess === "told") return;
    const place = this.#place(text, text.search(/[^\0-\x7f]/));
    console.error(
      `note: ${place} is not UTF-8, so the file is read as windows-1252. Misspelled? ${this.#hint()}`,
    );
    this.#guess = "told";
  }

  /** The line of `text[index]`, and the words around it. */
  #place(text: string, index: number): string {
    const before = text.slice(0, Math.max(0, index));
    const start = Math.max(before.lastIndexOf("\n") + 1, index - 20);
    const excerpt = text.slice(start, before.length + 20).split("\n")[0];
    return `${this.path} line ${this.#line + countLineEnds(before)}: ${quote(excerpt)}`;
  }

  #hint(): string {
    const { encodingFlag = "--encoding" } = this.options;
    if (encodingFlag === null) return "Save the file as UTF-8.";
    return `Name its encoding with ${encodingFlag} (such as windows-1250, windows-1251 or shift_jis), or save it as UTF-8.`;
  }
}

function countLineEnds(text: string): number {
  let count = 0;
  for (let at = text.indexOf("\n"); at >= 0; at = text.indexOf("\n", at + 1)) count++;
  return count;
}
