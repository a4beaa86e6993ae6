import { dirname } from "node:path";
import process from "node:process";

/** What the user types to run us, for hints. A task sets `INIT_CWD` and runs in the checkout, with no `fgrpo` on the PATH. */
export function ownCommand(): string {
  const isTask = process.env.INIT_CWD !== undefined && process.cwd() === dirname(import.meta.dirname ?? "");
  return isTask ? "deno task fgrpo" : "fgrpo";
}
