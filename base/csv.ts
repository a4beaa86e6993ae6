import { printable } from "./text.ts";

/** A cell of text. A spreadsheet would run one that begins like a formula, unless that is just a negative number. */
export function csvText(text: string): string {
  const inert = printable(text).replace(/^(?!-\d+$)\s*[=+\-@]/, "'$&");
  return /[",;]/.test(inert) ? `"${inert.replaceAll('"', '""')}"` : inert;
}
