import { InputError } from "../../base/errors.ts";
import type { Candidate } from "../../ranking/example.ts";
import { MAX_NAME_LENGTH } from "../candidates.ts";
import { filled, tidyId, tidyName } from "../tables/cells.ts";
import { formatCount } from "../tally.ts";

export const MAX_ROWS = 200_000_000;
export const MAX_IDS = 8_000_000;

/** Leaves room for what tells two equal titles apart. */
export const MAX_ID_LENGTH = MAX_NAME_LENGTH / 4;

/** Numbers the distinct ids of a column. */
export class Ids {
  readonly ids: string[] = [];
  readonly #numbers = new Map<string, number>();

  constructor(private readonly what: string) {}

  numberOf(written: string): number {
    const known = this.#numbers.get(written);
    if (known !== undefined) return known;
    if (this.ids.length === MAX_IDS) {
      throw new InputError(`The log has over ${formatCount(MAX_IDS)} ${this.what}. Export a part of it.`);
    }
    const id = detached(tidyId(written));
    const number = this.#numbers.get(id) ?? this.ids.push(id) - 1;
    this.#numbers.set(id, number);
    if (id !== written) this.#numbers.set(detached(written), number);
    return number;
  }

  has(id: string): boolean {
    return this.#numbers.has(id);
  }
}

/** A copy of `text`. A slice would keep alive the whole piece of the file that it was cut from. */
export function detached(text: string): string {
  return ` ${text}`.slice(1);
}

export function toTitle(cell: string | undefined): string {
  return tidyName(filled(cell).slice(0, MAX_ID_LENGTH));
}

/** Who met which item when, in the order of the file, at 16 bytes a row, or 20 with baskets. */
export class Log {
  readonly users = new Ids("users");
  readonly items = new Ids("items");
  readonly baskets = new Ids("baskets");
  /** By item number; an item may have none. */
  readonly titles = new Map<number, string>();
  /** What a table of items says, by id. It may have items that the log lacks. */
  readonly details = new Map<string, Omit<Candidate, "id">>();
  length = 0;
  user: Int32Array = new Int32Array(1024);
  item: Int32Array = new Int32Array(1024);
  time: Float64Array = new Float64Array(1024);
  /** It grows only in a log that has a column of baskets. */
  basket: Int32Array = new Int32Array(1024);

  add(user: number, item: number, time: number, basket?: string): void {
    if (this.length === this.time.length) this.#grow();
    if (basket !== undefined) this.basket[this.length] = this.baskets.numberOf(basket);
    this.user[this.length] = user;
    this.item[this.length] = item;
    this.time[this.length++] = time;
  }

  #grow(): void {
    if (this.length === MAX_ROWS) {
      throw new InputError(`The log has over ${formatCount(MAX_ROWS)} rows. Export a part of it.`);
    }
    const size = Math.min(MAX_ROWS, 2 * this.length);
    const longer = ({ buffer, BYTES_PER_ELEMENT }: Int32Array | Float64Array): ArrayBuffer =>
      (buffer as ArrayBuffer).transfer(size * BYTES_PER_ELEMENT);
    this.user = new Int32Array(longer(this.user));
    this.item = new Int32Array(longer(this.item));
    this.time = new Float64Array(longer(this.time));
    if (this.baskets.ids.length > 0) this.basket = new Int32Array(longer(this.basket));
  }
}
