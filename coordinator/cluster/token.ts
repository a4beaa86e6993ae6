import process from "node:process";
import { InputError } from "../../base/errors.ts";
import { readText } from "../../base/text.ts";

const TOKEN = /^[\x21-\x7e]{16,512}$/;

/** The token in `file`, or without one in `FGRPO_TOKEN`. */
export async function findToken(file: string | undefined): Promise<string | undefined> {
  const text = file === undefined
    ? process.env.FGRPO_TOKEN || undefined
    : await readText(file, { maxBytes: 4096, encodingFlag: null });
  if (text === undefined || TOKEN.test(text.trim())) return text?.trim();
  throw new InputError(
    `${file ?? "FGRPO_TOKEN"}: a token is 16 to 512 ASCII characters without spaces. ` +
      "`openssl rand -hex 32` makes one.",
  );
}
