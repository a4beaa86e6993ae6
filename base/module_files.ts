import { dirname, sep } from "node:path";
import { fileURLToPath } from "node:url";

const OUR_ROOT = fileURLToPath(new URL("..", import.meta.url));

interface Graph {
  readonly roots: readonly string[];
  readonly modules: readonly {
    specifier: string;
    error?: string;
    dependencies?: readonly { code?: { specifier?: string } }[];
  }[];
}

/** A TypeScript module's file, and the local files that it imports at any depth. Packages and fgrpo's own files are left out. */
export async function moduleFiles(path: string): Promise<string[]> {
  const args = ["info", "--json", "--no-config", "--no-lock", "--no-remote", "--no-npm", path];
  const { success, stdout } = await new Deno.Command(Deno.execPath(), { args }).output();
  if (!success) throw new Error(`Cannot list the imports of ${path}.`);
  const { roots, modules }: Graph = JSON.parse(new TextDecoder().decode(stdout));
  const local = new Map(
    modules.filter(({ specifier, error }) => specifier.startsWith("file:") && !error).map((
      one,
    ) => [one.specifier, one]),
  );
  const isUsers = (file: string): boolean =>
    !file.startsWith(OUR_ROOT) || file.startsWith(dirname(path) + sep);
  const found = new Set(roots);
  for (const specifier of found) {
    for (const { code: { specifier: imported = "" } = {} } of local.get(specifier)?.dependencies ?? []) {
      if (local.has(imported) && isUsers(fileURLToPath(imported))) found.add(imported);
    }
  }
  return [...found].map((specifier) => fileURLToPath(specifier));
}
