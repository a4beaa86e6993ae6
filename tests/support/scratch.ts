import assert from "node:assert/strict";
import { dirname, join } from "node:path";
import { InputError } from "../../base/errors.ts";

/** A temporary folder, removed by `using`. */
export function scratch() {
  const dir = Deno.makeTempDirSync({ prefix: "fgrpo-test-" });
  let count = 0;
  const path = (name = `file-${++count}`) => join(dir, name);
  return {
    dir,
    path,
    write(content: string | Uint8Array, name?: string) {
      const file = path(name);
      Deno.mkdirSync(dirname(file), { recursive: true });
      Deno.writeFileSync(file, typeof content === "string" ? new TextEncoder().encode(content) : content);
      return file;
    },
    [Symbol.dispose]: () => Deno.removeSync(dir, { recursive: true }),
  };
}

/** Asserts that `work` is refused as the user's mistake, with a message that matches. */
export async function refused(work: Promise<unknown> | (() => unknown), message: RegExp) {
  await assert.rejects(async () => await (typeof work === "function" ? work() : work), (error) => {
    assert.ok(error instanceof InputError, `not an InputError: ${error}`);
    assert.match(error.message, message);
    return true;
  });
}

export const jsonLines = (values: readonly unknown[]) =>
  values.map((value) => JSON.stringify(value) + "\n").join("");
