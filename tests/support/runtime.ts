import { randomFillSync } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";

export { makeCertificates } from "./certificates.ts";

/** Waits until `check` gives something truthy, and returns it. */
export async function until<T>(check: () => T | Promise<T>, timeoutMs = 60_000): Promise<NonNullable<T>> {
  const deadline = performance.now() + timeoutMs;
  while (true) {
    const value = await check();
    if (value) return value;
    if (performance.now() > deadline) throw new Error(`Waited in vain for ${check}`);
    await sleep(20);
  }
}

/** A file of /proc, or where there is none, what `ps` says with these options. Empty if the process is gone. */
function aboutProcess(pid: number, file: string, psOptions: string[]): string {
  try {
    if (Deno.build.os === "linux") return Deno.readTextFileSync(`/proc/${pid}/${file}`);
  } catch {
    return "";
  }
  const { stdout } = new Deno.Command("ps", { args: [...psOptions, "-p", String(pid)] }).outputSync();
  return new TextDecoder().decode(stdout);
}

/**
 * Whether the process runs or is stopped. One that only waits to be reaped does not count, but Linux shows it so from
 * the end of its first thread, while the others still hold its ports.
 */
export function isRunning(pid: number): boolean {
  const [state, ...fields] = aboutProcess(pid, "stat", ["-o", "stat="]).replace(/^.*\) /, "").trim().split(
    " ",
  );
  const threads = Number(fields[16] ?? 1);
  return /^[^Z]/.test(state) || threads > 1;
}

export function commandAndEnvironment(pid: number): string {
  return aboutProcess(pid, "cmdline", ["ww"]) + aboutProcess(pid, "environ", ["eww"]);
}

export function randomBytes(size: number): Uint8Array {
  return randomFillSync(new Uint8Array(size));
}
