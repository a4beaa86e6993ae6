import { randomFillSync } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { isIP } from "node:net";
import { join } from "node:path";
import type { TlsFiles } from "../../runtime/mod.ts";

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

/** Whether the process runs or is stopped. One that only waits to be reaped does not count. */
export function isRunning(pid: number): boolean {
  const { stdout } = new Deno.Command("ps", { args: ["-o", "stat=", "-p", String(pid)] }).outputSync();
  return /^\s*[^\sZ]/.test(new TextDecoder().decode(stdout));
}

export function randomBytes(size: number): Uint8Array {
  return randomFillSync(new Uint8Array(size));
}

/** A new authority in `folder`, and a certificate from it for these hosts. Needs `openssl`. */
export function makeCertificates(folder: string, hosts = ["127.0.0.1"]): Required<TlsFiles> {
  const [ca, caKey, cert, key] = ["ca.pem", "ca.key", "cert.pem", "cert.key"].map((name) =>
    join(folder, name)
  );
  const request = (...args: string[]) => {
    const common = [
      "req",
      "-x509",
      "-newkey",
      "ec",
      "-pkeyopt",
      "ec_paramgen_curve:P-256",
      "-nodes",
      "-days",
      "2",
    ];
    const { success, stderr } = new Deno.Command("openssl", { args: [...common, ...args] }).outputSync();
    if (!success) throw new Error(new TextDecoder().decode(stderr));
  };
  const names = hosts.map((host) => `${isIP(host) ? "IP" : "DNS"}:${host}`).join(",");
  const extensions = ["-addext", `subjectAltName=${names}`, "-addext", "basicConstraints=critical,CA:FALSE"];
  request("-subj", "/CN=test authority", "-keyout", caKey, "-out", ca);
  request("-subj", "/CN=test", "-CA", ca, "-CAkey", caKey, "-keyout", key, "-out", cert, ...extensions);
  return { ca, cert, key };
}
