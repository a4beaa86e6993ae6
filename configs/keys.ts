import { z } from "zod";
import { configSchema } from "./config.ts";
import type { Affects } from "./schema/fields.ts";
import { overlay, type Table, tableOf, valueAt } from "./table.ts";

/** What the schema says of one key, as JSON Schema. */
export type KeySchema = z.core.JSONSchema.JSONSchema & { affects?: Affects; isOneKey?: boolean };

/** What a table holds, whether its keys are declared one by one or as a list of names with one type. */
function members(
  { properties, propertyNames, additionalProperties, description }: KeySchema,
): [string, KeySchema][] {
  if (properties) return Object.entries(properties as Record<string, KeySchema>);
  const names = (propertyNames as KeySchema | undefined)?.enum ?? [];
  return names.map((name) => [String(name), { description, ...additionalProperties as KeySchema }]);
}

function leaves(table: KeySchema, prefix: string): [string, KeySchema][] {
  return members(table).flatMap(([name, own]) => {
    const schema = { affects: table.affects, ...own };
    return schema.type === "object" && !schema.isOneKey
      ? leaves(schema, `${prefix}${name}.`)
      : [[prefix + name, schema]];
  });
}

/** Every key by its dotted name, in the schema's order. */
export const KEYS: ReadonlyMap<string, KeySchema> = new Map(
  leaves(z.toJSONSchema(configSchema, { io: "input", unrepresentable: "any" }), ""),
);

/** The schema of a key, or of one entry of a table whose names are the user's, such as `limits.total.words`. */
export function schemaOf(key: string): KeySchema | undefined {
  return KEYS.get(key) ??
    (KEYS.get(key.replace(/\.[^.]*$/, ""))?.additionalProperties || undefined) as KeySchema | undefined;
}

/** The part of `table` whose keys pass `test`. */
export function pickKeys(table: Table, test: (key: string, affects: Affects) => boolean): Table {
  const kept = [...KEYS].filter(([key, { affects }]) =>
    valueAt(table, key) !== undefined && test(key, affects!)
  );
  return overlay({}, ...kept.map(([key]) => tableOf(key, valueAt(table, key))));
}

/** The values that a key takes, in words. */
export function describeValues(schema: KeySchema): string {
  if (schema.anyOf) return schema.anyOf.map(describeValues).join(" or ");
  if (schema.const !== undefined) return JSON.stringify(schema.const);
  if (schema.enum) return `one of ${schema.enum.map((value) => JSON.stringify(value)).join(", ")}`;
  switch (schema.type) {
    case "boolean":
      return "true or false";
    case "integer":
      return `a whole number${describeBounds(schema)}`;
    case "number":
      return `a number${describeBounds(schema)}`;
    case "object":
      return "a table";
    case "array":
      return `a list, each ${describeValues(schema.items as KeySchema)}`;
    default:
      return "text";
  }
}

function describeBounds({ minimum, exclusiveMinimum, maximum }: KeySchema): string {
  const bounded = maximum !== undefined && maximum < Number.MAX_SAFE_INTEGER;
  if (exclusiveMinimum !== undefined) {
    return ` above ${exclusiveMinimum}${bounded ? `, up to ${maximum}` : ""}`;
  }
  return (minimum === undefined ? "" : ` from ${minimum}`) + (bounded ? ` to ${maximum}` : "");
}
