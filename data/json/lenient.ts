/** One JSON record, also as Python or a lenient writer leaves it. */
import { InputError, messageOf } from "../../base/errors.ts";
import { printable } from "../../base/text.ts";

/** Longer text is not repaired, since the patterns below could overflow the stack on it. */
const MAX_REPAIRED_LENGTH = 2 ** 20;

/** Python's `NaN` and `Infinity`, and a comma before a closing bracket. Strings match too, to be passed over. */
const LOOSE_JSON = /"[^"\\]*(?:\\.[^"\\]*)*"?|\bNaN\b|-?\bInfinity\b|(?<=[\w"\]}])\s*,(?=\s*[\]}])/g;

/** A string, a number that is a key, a Python 2 long, a constant, or a tuple's bracket. */
const PYTHON_TOKEN =
  /[ub]?(?:"([^"\\]*(?:\\.[^"\\]*)*)"|'([^'\\]*(?:\\.[^'\\]*)*)')|(?<![\w.])(-?\d+)(?:L?(?=\s*:)|(L))|-?\b[A-Za-z]+\b|[()]/g;
const PYTHON_WORDS = new Map(Object.entries({
  ...{ True: "true", False: "false", None: "null", nan: "null", inf: "null", "-inf": "null" },
  ...{ "(": "[", ")": "]" },
}));
const PYTHON_ESCAPE = /\\(?:x(\p{AHex}{2})|u(\p{AHex}{4})|U(00(?:0\p{AHex}|10)\p{AHex}{4})|(.))/gu;
const ESCAPED = new Map(Object.entries({ n: "\n", r: "\r", t: "\t", "\\": "\\", "'": "'", '"': '"' }));

/** Numbers too long for a double stay text, or two ids would become one. */
export function parseJson(text: string, place: string): unknown {
  try {
    return parseExactly(text);
  } catch (error) {
    for (const repair of text.length > MAX_REPAIRED_LENGTH ? [] : [tighten, fromPython]) {
      try {
        return parseExactly(repair(text));
      } catch {
        // The first error is about the text as it was written.
      }
    }
    const cause = printable(messageOf(error).replace(/ in JSON| \(line .*\)$/g, ""));
    throw new InputError(
      `${place}: this is not valid JSON (${cause}). Check its quotes, commas and brackets.`,
    );
  }
}

/** Strict JSON. */
export function parseExactly(text: string): unknown {
  return /\d{16}|\d{8}\.\d{8}/.test(text) ? JSON.parse(text, keepDigits) : JSON.parse(text);
}

/** A long number with a point is an id such as Google Analytics' `1234567890.1704268802`. */
function keepDigits(_key: string, value: unknown, { source = "" }: { source?: string } = {}): unknown {
  if (typeof value !== "number") return value;
  const isTooLong = /^-?\d+$/.test(source) ? !Number.isSafeInteger(value) : /^\d{8,}\.\d{10,}$/.test(source);
  return isTooLong ? source : value;
}

function tighten(text: string): string {
  return text.replace(LOOSE_JSON, (token) => token[0] === '"' ? token : token.endsWith(",") ? " " : "null");
}

/** What `repr` or `print` makes of a dict, as JSON. Nothing is evaluated. */
function fromPython(text: string): string {
  return tighten(text.replace(PYTHON_TOKEN, (token, double, single, whole, long) => {
    if (whole !== undefined) return long ? whole : `"${whole}"`;
    const string: string | undefined = double ?? single;
    if (string === undefined) return PYTHON_WORDS.get(token) ?? token;
    return JSON.stringify(string.replace(PYTHON_ESCAPE, (escape, byte, short, wide, other) => {
      const code = byte ?? short ?? wide;
      return code ? String.fromCodePoint(parseInt(code, 16)) : ESCAPED.get(other) ?? escape;
    }));
  }));
}
