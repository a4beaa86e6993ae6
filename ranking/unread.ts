/** Text that the user gave under a key that no model reads. */
import type { Example } from "./example.ts";

const TEXT_KEY = /(contents?|passage|paragraph|body|doc|document|description|abstract|snippet|chunk|text)$/i;

/** Of a passage that has neither title nor text, any value this long is taken for its text. */
const PROSE_LENGTH = 20;

/** The first key that seems to hold the text of a candidate without a `text`. Those in `read` are features. */
export function unreadKey({ task, candidates }: Example, read: readonly string[] = []): string | undefined {
  for (const { title, text, fields = {} } of candidates) {
    if (text !== "") continue;
    const isBlank = task === "evidence" && title === "";
    const found = Object.entries(fields).find(([key, value]) =>
      value && typeof value !== "number" && typeof value !== "boolean" && !read.includes(key) &&
      (TEXT_KEY.test(key) || (isBlank && JSON.stringify(value).length >= PROSE_LENGTH))
    );
    if (found) return found[0];
  }
}
