/** `deno task proto`: writes the TypeScript types of every `.proto` file under proto/ next to it. */
import { readdir, readFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { execute } from "./execute.ts";

const BUF = "npm:@bufbuild/buf@1.76.0/buf";
const PLUGIN = "npm:@bufbuild/protoc-gen-es@2.17.0";
const RUN = ["run", "-A", "--quiet", "--no-config"];

const ROOT = dirname(dirname(fileURLToPath(import.meta.url)));
export const PROTO_FOLDER: string = join(ROOT, "proto");

/** The generated files as they should be, by their path under proto/. */
export async function generateProto(): Promise<Map<string, string>> {
  const out = await Deno.makeTempDir({ prefix: "fgrpo-proto-" });
  try {
    const plugin = { local: [Deno.execPath(), ...RUN, PLUGIN], out, opt: "target=ts,import_extension=ts" };
    const template = JSON.stringify({ version: "v2", plugins: [plugin] });
    await execute(Deno.execPath(), [...RUN, BUF, "generate", PROTO_FOLDER, "--template", template]);
    const files = (await readdir(out, { recursive: true })).filter((file) => file.endsWith(".ts")).sort();
    const paths = files.map((file) => join(out, file));
    await execute(Deno.execPath(), ["fmt", "--quiet", "--config", join(ROOT, "deno.json"), ...paths]);
    const texts = await Promise.all(paths.map((path) => readFile(path, "utf8")));
    return new Map(files.map((file, index) => [file, withoutLint(texts[index])]));
  } finally {
    await Deno.remove(out, { recursive: true });
  }
}

/** The generator spells an empty message `{}`, which the linter bans. */
function withoutLint(text: string): string {
  return `// deno-lint-ignore-file\n${text}`;
}

if (import.meta.main) {
  for (const [file, text] of await generateProto()) {
    await Deno.writeTextFile(join(PROTO_FOLDER, file), text);
    console.error(`wrote proto/${file}`);
  }
}
