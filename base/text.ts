import { InputError } from "./errors.ts";
import { readBytes } from "./text_bytes.ts";
import { markedEncoding, namedEncoding } from "./text_encoding.ts";

export interface TextOptions {
  /** For a file without a byte-order mark. By default UTF-8. */
  readonly encoding?: string;
  /** How this user can name an encoding, for messages: `--encoding` by default, a config key, or `null` if they cannot. */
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

/** A user's text file, packed with gzip or not. Every line end becomes `\n`. */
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
  const { maxBytes = Infinity, encodingFlag = "--encoding" } = options;
  const named = namedEncoding(options.encoding ?? "utf-8");
  let decoder: FileDecoder | undefined;
  let size = 0;
  for await (const bytes of readBytes(path, options.open)) {
    if ((size += bytes.length) > maxBytes) {
      const limit = maxBytes.toLocaleString("en-US");
      throw new InputError(`${path}: the file is over the limit of ${limit} bytes. Is this the right file?`);
    }
    if (decoder === undefined) {
      // No option overrides a byte-order mark, so none is offered for a file that has one.
      const marked = markedEncoding(bytes, path);
      decoder = new FileDecoder(path, marked ?? named, marked ? null : encodingFlag);
    }
    yield decoder.decode(bytes, false);
  }
  if (decoder) yield decoder.decode(new Uint8Array(), true);
}

/** A user's text within a message: quoted, shortened, and unable to steer a terminal. */
export function quote(text: string): string {
  return printable(JSON.stringify(text.length > 80 ? `${text.slice(0, 79)}…` : text));
}

/** `text` with its control characters spelled out. */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\u2028-\u202e\u2066-\u2069]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}

/** JSON that is one line to every reader: Python's `splitlines` also cuts at U+0085 and U+2028. */
export function jsonLine(value: unknown): string {
  return printable(JSON.stringify(value));
}

/** Decodes one file piece by piece, and stops at the line where it is not text in `encoding`. */
class FileDecoder {
  readonly #decoder: TextDecoder;
  #afterReturn = false;
  #line = 1;

  constructor(private readonly path: string, encoding: string, private readonly flag: string | null) {
    this.#decoder = new TextDecoder(encoding, { fatal: true });
  }

  decode(bytes: Uint8Array, isLast: boolean): string {
    const text = this.#tidy(this.#decodeStrictly(bytes, isLast));
    const zero = text.indexOf("\0");
    if (zero >= 0) {
      const hint = this.#hint("utf-16le for UTF-16 without a byte-order mark");
      throw new InputError(`${this.#place(text, zero)} holds a zero byte. Is this a text file? ${hint}`);
    }
    this.#line += countLineEnds(text);
    return text;
  }

  #decodeStrictly(bytes: Uint8Array, isLast: boolean): string {
    try {
      return this.#decoder.decode(bytes, { stream: !isLast });
    } catch {
      const { encoding } = this.#decoder;
      const text = this.#tidy(new TextDecoder(encoding).decode(bytes, { stream: true }));
      // A piece may begin within a character, which is no fault.
      const place = this.#place(text, text.search(/[^\ufffd]\ufffd/) + 1);
      const hint = this.#hint(
        "windows-1252 for Excel's exports in Western Europe and the Americas " +
          "(windows-1250 in Central Europe, windows-1251 for Cyrillic, windows-1254 for Turkish)",
      );
      throw new InputError(`${place} is not valid ${encoding}. ${hint}`);
    }
  }

  /** Unifies line ends, and drops the marks that joined files and DOS tools leave behind. */
  #tidy(text: string): string {
    if (text === "") return text;
    const start = this.#afterReturn && text.startsWith("\n") ? 1 : 0;
    this.#afterReturn = text.endsWith("\r");
    return text.slice(start).replace(/\r\n?/g, "\n").replaceAll("\ufeff", "").replaceAll("\x1a", "");
  }

  /** The line of `text[index]`, and the words around it. */
  #place(text: string, index: number): string {
    const before = text.slice(0, index);
    const start = Math.max(before.lastIndexOf("\n") + 1, index - 20);
    const excerpt = text.slice(start, index + 20).split("\n")[0];
    return `${this.path} line ${this.#line + countLineEnds(before)}: ${quote(excerpt)}`;
  }

  #hint(example: string): string {
    if (this.flag === null) return "Save the file as UTF-8.";
    const setting = this.flag.startsWith("--") ? `${this.flag} ` : `--set ${this.flag}=`;
    return `Save the file as UTF-8, or name its encoding: ${setting}${example}.`;
  }
}

export function countLineEnds(text: string): number {
  let count = 0;
  for (let at = text.indexOf("\n"); at >= 0; at = text.indexOf("\n", at + 1)) count++;
  return count;
}

/** A copy of `text`. A slice would keep alive the whole piece of the file that it was cut from. */
export function copyOf(text: string): string {
  return ` ${text}`.slice(1);
}
