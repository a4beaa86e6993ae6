import { words } from "../../../base/words.ts";

/** Word features read no further into a text, which bounds their cost. */
export const MAX_CHARACTERS = 10_000;

/** A text as word features see it. */
export class Words {
  readonly list: readonly string[];
  readonly counts = new Map<string, number>();
  #joined?: string;

  constructor(text: string) {
    this.list = words(text.slice(0, MAX_CHARACTERS));
    for (const word of this.list) this.counts.set(word, (this.counts.get(word) ?? 0) + 1);
  }

  get distinct(): string[] {
    return [...this.counts.keys()];
  }

  has(word: string): boolean {
    return this.counts.has(word);
  }

  /** Whether these words occur one after the other. An empty phrase never does. */
  hasPhrase(phrase: readonly string[]): boolean {
    if (phrase.length === 0 || !phrase.every((word) => this.has(word))) return false;
    return this.#spaced.includes(` ${phrase.join(" ")} `);
  }

  hasPrefix(prefix: string): boolean {
    return this.#spaced.includes(` ${prefix}`);
  }

  get #spaced(): string {
    return this.#joined ??= ` ${this.list.join(" ")} `;
  }
}

/** A title as other texts mention it: "Mercury (planet)" is "Mercury". */
export function withoutQualifier(title: string): string {
  const opened = Math.max(title.lastIndexOf("("), title.lastIndexOf("（"));
  return opened > 0 && /[)）]$/.test(title.trimEnd()) ? title.slice(0, opened) : title;
}
