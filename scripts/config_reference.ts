/** Rewrites the key reference in docs/configuration.md from the schema: `deno run -A scripts/config_reference.ts`. */
import { describeValues, KEYS, type KeySchema } from "../configs/keys.ts";
import { isTable, valueAt } from "../configs/table.ts";
import { KINDS } from "../policy/kinds.ts";

export const PAGE = new URL("../docs/configuration.md", import.meta.url);

const MARKER = "<!-- The rest of this page is written by scripts/config_reference.ts. -->";

/** `page` with everything after its marker made anew. */
export function withReference(page: string): string {
  const tables = Map.groupBy(KEYS, ([key]) => key.includes(".") ? `\`[${key.split(".")[0]}]\`` : "Top level");
  const sections = [...tables].map(([title, keys]) =>
    [
      `### ${title}\n`,
      "<!-- deno-fmt-ignore -->",
      "| Key | Values | Default | Affects | Meaning |",
      "| --- | --- | --- | --- | --- |",
      ...keys.map(([key, schema]) => row(key, schema)),
    ].join("\n")
  );
  return [page.split(MARKER)[0] + MARKER, ...sections].join("\n\n") + "\n";
}

function row(key: string, schema: KeySchema): string {
  const values = describeValues(schema).replace(/"[^"]*"/g, "`$&`").replace(/1000000000\b/, "1e9");
  const cells = [`\`${key}\``, values, defaultOf(key, schema), schema.affects!, schema.description ?? ""];
  return `| ${cells.map((cell) => cell.replaceAll("|", "\\|")).join(" | ")} |`;
}

function defaultOf(key: string, schema: KeySchema): string {
  const values = KINDS.map((kind) => valueAt(kind.defaults({ data: { dir: "." } }), key) ?? schema.default)
    .map((value) =>
      value === undefined || JSON.stringify(value) === "{}"
        ? "none"
        : isTable(value)
        ? "ours"
        : `\`${JSON.stringify(value)}\``
    );
  return new Set(values).size === 1 ? values[0] : values.join(" / ");
}

if (import.meta.main) await Deno.writeTextFile(PAGE, withReference(await Deno.readTextFile(PAGE)));
