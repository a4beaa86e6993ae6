import { decodeHTMLStrict } from "entities";
import { InputError } from "../../base/errors.ts";
import type { Candidate } from "../../ranking/example.ts";
import { formatCount } from "../summary.ts";
import { filled, tidyName } from "../tables/cells.ts";
import { MAX_ID_LENGTH, tidyId } from "../tables/ids.ts";

export const MAX_ROWS = 200_000_000;
export const MAX_IDS = 8_000_000;

export function tooMany(
  path: string,
  limit: number,
  what: string,
  remedy = "Keep a part of them.",
): InputError {
  return new InputError(`${path}: there are over ${formatCount(limit)} ${what}. ${remedy}`);
}

/** Numbers the distinct ids of a column. */
export class Ids {
  readonly ids: string[] = [];
  readonly #numbers = new Map<string, number>();
  /** By id, its first spelling, where that is another. */
  readonly #written = new Map<string, string>();

  constructor(private readonly what: string, private readonly remedy?: string) {}

  numberOf(written: string): number {
    const known = this.#numbers.get(written);
    if (known !== undefined) return known;
    if (this.ids.length === MAX_IDS) throw tooMany("The log", MAX_IDS, this.what, this.remedy);
    const id = tidyId(written);
    if (id !== written && !this.has(id)) this.#written.set(id, written);
    const number = this.#numbers.get(id) ?? this.ids.push(id) - 1;
    this.#numbers.set(id, number);
    if (id !== written) this.#numbers.set(written, number);
    return number;
  }

  /** `id` as the log has it, such as `17850.0` for `17850`. */
  asWritten(id: string): string {
    return this.#written.get(id) ?? id;
  }

  has(id: string): boolean {
    return this.#numbers.has(id);
  }
}

/** Titles that were scraped from pages have HTML entities. */
export function toTitle(cell: string | undefined, onGuess?: (guess: string) => void): string {
  const written = filled(cell).slice(0, MAX_ID_LENGTH);
  const plain = decodeHTMLStrict(written);
  if (plain !== written) onGuess?.("titles whose HTML entities, such as &amp;, are read as characters");
  return tidyName(plain);
}

/** The interactions (user, item, time), in the order of the file, at 16 bytes a row, or 20 with baskets. */
export class Log {
  readonly users = new Ids("users");
  readonly items = new Ids("items");
  readonly baskets = new Ids("baskets", "Keep a part of them, or add --basket time or --basket none.");
  /** By item number; an item may have none. */
  readonly titles = new Map<number, string>();
  /** What a table of items says, by id. It may have items that the log lacks. */
  readonly details = new Map<string, Omit<Candidate, "id">>();
  length = 0;
  user: Int32Array = new Int32Array(1024);
  item: Int32Array = new Int32Array(1024);
  time: Float64Array = new Float64Array(1024);
  /** 1 more than the number of a row's basket, or 0 if it has none. Empty in a log without baskets. */
  basket: Int32Array = new Int32Array();
  /** Breaks ties between times that are equal as doubles. Empty unless the log has such fine times. */
  nanoseconds: Int32Array = new Int32Array();
  /** The first row of each file. */
  readonly fileStarts: number[] = [];

  add(user: number, item: number, time: number, basket = ""): void {
    if (this.length === this.time.length) this.#grow();
    if (basket !== "") {
      if (this.basket.length <= this.length) {
        this.basket = new Int32Array(resized(this.basket, this.time.length));
      }
      this.basket[this.length] = this.baskets.numberOf(basket) + 1;
    }
    this.user[this.length] = user;
    this.item[this.length] = item;
    this.time[this.length++] = time;
  }

  /** For the row that was added last. */
  setNanoseconds(nanoseconds: number): void {
    if (nanoseconds === 0) return;
    if (this.nanoseconds.length < this.length) {
      this.nanoseconds = new Int32Array(resized(this.nanoseconds, this.time.length));
    }
    this.nanoseconds[this.length - 1] = nanoseconds;
  }

  /** Whether any basket's id is in several rows. */
  hasSharedBaskets(): boolean {
    return this.basket.reduce((rows, basket) => rows + Math.sign(basket), 0) > this.baskets.ids.length;
  }

  #grow(): void {
    if (this.length === MAX_ROWS) throw tooMany("The log", MAX_ROWS, "rows");
    const size = Math.min(MAX_ROWS, 2 * this.length);
    this.user = new Int32Array(resized(this.user, size));
    this.item = new Int32Array(resized(this.item, size));
    this.time = new Float64Array(resized(this.time, size));
  }
}

function resized({ buffer, BYTES_PER_ELEMENT }: Int32Array | Float64Array, length: number): ArrayBuffer {
  return (buffer as ArrayBuffer).transfer(length * BYTES_PER_ELEMENT);
}
