// deno-lint-ignore-file no-import-prefix -- Only these tests need it, so it stays out of deno.lock.
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { type BrowserContextOptions, chromium, type Page } from "npm:playwright-core@1.64.1";

export type { Page };

const NAMES = ["chromium", "chromium-browser", "google-chrome"];
const QUIET = [
  "--disable-gpu",
  "--disable-quic",
  "--no-first-run",
  "--disable-background-networking",
  "--disable-component-update",
  "--disable-sync",
  "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
];

/** The Chromium that `CHROMIUM` names, or else the one on the PATH. */
export async function openChromium() {
  const onPath = Deno.env.get("PATH")!.split(delimiter).flatMap((dir) =>
    NAMES.map((name) => join(dir, name))
  );
  const executablePath = Deno.env.get("CHROMIUM") ?? onPath.find((path) => existsSync(path));
  assert.ok(executablePath, "Install Chromium, or put its path in CHROMIUM.");
  const browser = await chromium.launch({ executablePath, args: QUIET });
  return {
    /** A page, with its every request, and whatever went wrong on it: errors, broken policies and dialogs. */
    async visit(url: string, options: BrowserContextOptions = {}) {
      const page = await browser.newPage({ viewport: { width: 1360, height: 900 }, ...options });
      const [requests, problems]: string[][] = [[], []];
      page.setDefaultTimeout(120_000);
      page.on("request", (request) => requests.push(request.url()));
      page.on("pageerror", (error) => problems.push(error.message));
      page.on("console", (message) => message.type() === "error" && problems.push(message.text()));
      page.on("dialog", (dialog) => (problems.push(`dialog: ${dialog.message()}`), dialog.dismiss()));
      await page.goto(url);
      assert.deepEqual(problems, []);
      return { page, requests, problems, [Symbol.asyncDispose]: () => page.close() };
    },
    [Symbol.asyncDispose]: () => browser.close(),
  };
}

export function card(page: Page, title: string) {
  return page.locator(".card", { has: page.getByRole("heading", { name: title, exact: true }) });
}

/** Saves the whole page into the folder that `SCREENSHOTS` names, if it is set. */
export async function photograph(page: Page, name: string) {
  const dir = Deno.env.get("SCREENSHOTS");
  if (dir) await page.screenshot({ path: join(dir, `${name}.png`), fullPage: true });
}
