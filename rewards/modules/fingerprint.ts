import { readFileSync, statSync } from "node:fs";
import { dirname, join, sep } from "node:path";
import { fileURLToPath } from "node:url";
import { InputError } from "../../base/errors.ts";
import { hashOfFiles } from "../../base/hash.ts";

const OUR_ROOT = fileURLToPath(new URL("../..", import.meta.url));
const PYTHON_IMPORT =
  /(?:^|[;:\ufeff])[ \t]*(?:from[ \t]+(\.*)([\w.]*)[ \t]+)?import[ \t]*(\([^)]*\)|[^#;\n]+)/gm;

interface Graph {
  readonly roots: readonly string[];
  readonly modules: readonly {
    specifier: string;
    error?: string;
    dependencies?: readonly { code?: { specifier?: string } }[];
  }[];
}

/** A hash of a module, and of the local files that it imports at any depth. */
export async function moduleFingerprint(path: string): Promise<string> {
  if (!isFile(path)) throw new InputError(`reward.module: cannot load ${path}: there is no such file.`);
  return await hashOfFiles(path.endsWith(".py") ? pythonFiles(path) : await scriptFiles(path));
}

/** Packages and fgrpo's own files are left out. */
async function scriptFiles(path: string): Promise<string[]> {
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

function pythonFiles(path: string): string[] {
  const found = new Set([path]);
  for (const file of found) {
    const imports = pythonImports(readFileSync(file, "utf8"), dirname(file), dirname(path));
    for (const imported of imports.filter(isFile)) found.add(imported);
  }
  return [...found];
}

/** Every file that an import could mean: `from a.b import c` may run a, a/b and a/b/c, each a module or a package. */
function pythonImports(source: string, dir: string, root: string): string[] {
  return [...source.replace(/\\\r?\n/g, " ").matchAll(PYTHON_IMPORT)].flatMap(
    ([, dots, from = "", names]) => {
      const base = dots ? join(dir, "../".repeat(dots.length - 1)) : root;
      return names.replace(/#.*/g, "").split(",").flatMap((name) => {
        const parts = `${from}.${/[\w.]+/.exec(name)?.[0] ?? ""}`.split(".").filter(Boolean);
        return parts.map((_, last) => join(base, ...parts.slice(0, last + 1)));
      });
    },
  ).flatMap((stem) => [`${stem}.py`, join(stem, "__init__.py")]);
}

function isFile(path: string): boolean {
  try {
    return statSync(path).isFile();
  } catch {
    return false;
  }
}
