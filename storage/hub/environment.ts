/** The variables that Hugging Face's own tools read, with their defaults. An empty one counts as unset. */
import process from "node:process";
import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { join, resolve } from "node:path";
import { InputError } from "../../base/errors.ts";
import { readText } from "../../base/text.ts";

const MAX_TOKEN_BYTES = 2 ** 16;

export function hubCacheFolder(): string {
  return pathIn("HF_HUB_CACHE") ?? pathIn("HUGGINGFACE_HUB_CACHE") ?? join(home(), "hub");
}

/** The variable that forbids contact with the hub, if one does. */
export function offlineVariable(): string | undefined {
  const name = process.env.HF_HUB_OFFLINE ? "HF_HUB_OFFLINE" : "TRANSFORMERS_OFFLINE";
  return isOn(name) ? name : undefined;
}

/** The hub's address, without a slash at its end. */
export function hubEndpoint(): string {
  const endpoint = process.env.HF_ENDPOINT?.trim() || "https://huggingface.co";
  if (/^https?:\/\//i.test(endpoint) && URL.canParse(endpoint)) return endpoint.replace(/\/+$/, "");
  throw new InputError(
    "HF_ENDPOINT is not a URL. Give one that starts with https:// or http://, or unset it.",
  );
}

/** `HF_TOKEN`, or else the token that `hf auth login` saved. */
export async function hubToken(): Promise<string | undefined> {
  if (isOn("HF_HUB_DISABLE_IMPLICIT_TOKEN")) return undefined;
  const given = process.env.HF_TOKEN?.trim();
  if (given) return checkedToken(given, "HF_TOKEN");
  const path = pathIn("HF_TOKEN_PATH") ?? join(home(), "token");
  if (!existsSync(path)) return undefined;
  const saved = (await readText(path, { encodingFlag: null, maxBytes: MAX_TOKEN_BYTES })).trim();
  return saved ? checkedToken(saved, path) : undefined;
}

/** `fetch` would refuse such a header too, but its message would show the token. */
function checkedToken(token: string, place: string): string {
  if (/^[!-~]+$/.test(token)) return token;
  throw new InputError(`${place} does not hold a Hugging Face token. Give the token alone, on one line.`);
}

function home(): string {
  return pathIn("HF_HOME") ?? join(pathIn("XDG_CACHE_HOME") ?? join(homedir(), ".cache"), "huggingface");
}

/** Like Python's client, this expands `~` and `$NAME`, which a Dockerfile or an .env file leaves as written. */
function pathIn(variable: string): string | undefined {
  const path = process.env[variable]
    ?.replace(/^~(?=$|[\\/])/, () => homedir())
    .replace(/\$(?:(\w+)|\{(\w+)\})/g, (written, bare, braced) => process.env[bare ?? braced] ?? written);
  return path ? resolve(path) : undefined;
}

function isOn(variable: string): boolean {
  return /^(1|on|yes|true)$/i.test(process.env[variable] ?? "");
}
