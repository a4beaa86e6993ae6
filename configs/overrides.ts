import { parse } from "smol-toml";
import { InputError } from "../base/errors.ts";
import { type KeySchema, schemaOf } from "./keys.ts";
import { unknownKey } from "./problems.ts";

/** Reads one `KEY=VALUE`. An empty value is `undefined`: the key goes back to its default. */
export function parseOverride(override: string): { key: string; value: unknown } {
  const split = override.indexOf("=");
  if (split < 0) {
    throw new InputError(`--set ${JSON.stringify(override)}: expected KEY=VALUE, such as train.steps=100.`);
  }
  const key = override.slice(0, split).trim();
  const text = override.slice(split + 1).trim();
  const schema = schemaOf(key);
  if (!schema) throw new InputError(`--set: ${unknownKey(key).message}`);
  return { key, value: text === "" ? undefined : parseValue(text, schema) };
}

/** A TOML value where there is one. Shells eat quotes, so a bare word is a string and `a,b` is a list. */
function parseValue(text: string, schema: KeySchema): unknown {
  const value = tomlValue(text);
  if (schema.type === "string") return typeof value === "string" ? value : text;
  if (schema.type === "array" && !Array.isArray(value)) {
    const items = text.replace(/^\[(.*)\]$/s, "$1").split(",");
    return items.map((item) => parseValue(item.trim(), schema.items as KeySchema));
  }
  return value ?? (text !== "" && Number.isFinite(Number(text)) ? Number(text) : text);
}

function tomlValue(text: string): unknown {
  try {
    const { value, ...rest } = parse(`value = ${text}`);
    return Object.keys(rest).length === 0 ? value : undefined;
  } catch {
    return undefined;
  }
}
