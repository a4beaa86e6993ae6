import { InputError } from "../../base/errors.ts";
import { answersIn } from "../../ranking/gold_answers.ts";
import { describe, fieldsOf, type JsonRecord } from "../records.ts";

/** The fields of a record of a published data set. One of the wrong shape means that the file is of another set. */
export class Fields {
  readonly #fields: Map<string, unknown>;

  constructor(private readonly record: JsonRecord, private readonly set: string) {
    this.#fields = fieldsOf(record.value, record.place);
  }

  get(key: string): unknown {
    return this.#fields.get(key.toLowerCase());
  }

  /** The value of the first of `keys` that the record has. */
  first(keys: readonly string[]): unknown {
    return keys.map((key) => this.get(key)).find((value) => value !== undefined);
  }

  get answers(): string[] {
    return answersIn(this.record.value as object);
  }

  isTrue(...keys: readonly string[]): boolean {
    return /^(true|1)$/i.test(String(this.first(keys)));
  }

  text(key: string, value: unknown = this.get(key)): string {
    if (typeof value === "string" || typeof value === "number") return String(value);
    throw this.#refuse(key, "text", value);
  }

  list(key: string, value: unknown = this.get(key)): unknown[] {
    if (Array.isArray(value)) return value;
    throw this.#refuse(key, "a list", value);
  }

  /** The fields of an object within this record. */
  inner(value: unknown): Fields {
    return new Fields({ value, place: this.record.place }, this.set);
  }

  #refuse(key: string, wanted: string, value: unknown): InputError {
    const fault = `"${key}" must hold ${wanted}, but holds ${describe(value)}`;
    return new InputError(`${this.record.place}: ${fault}. Is this a file of ${this.set}?`);
  }
}
