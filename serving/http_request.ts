/** What an HTTP request must pass before the model sees it. */
import { Buffer, isUtf8 } from "node:buffer";
import type { IncomingHttpHeaders, IncomingMessage } from "node:http";
import { InputError } from "../base/errors.ts";
import { parseRecord } from "../data/records.ts";
import { hostOf, isBearer, isLoopback } from "../runtime/network.ts";
import { MAX_REQUEST_BYTES } from "./service.ts";

/** A refusal that has a status of its own. */
export class HttpError extends Error {
  override name = "HttpError";

  constructor(readonly status: number, message: string, readonly headers: Record<string, string> = {}) {
    super(message);
  }
}

/**
 * Without a token, the server is on loopback, where a foreign site can still reach it through the user's browser.
 * The browser then names that site: as the origin, and after DNS rebinding as the host.
 */
export function checkAccess(headers: IncomingHttpHeaders, token: string | undefined): void {
  const { authorization = "", host = "", origin = host } = headers;
  if (token !== undefined) {
    if (isBearer(authorization.replace(/^bearer /i, "Bearer "), token)) return;
    const challenge = { "www-authenticate": "Bearer" };
    throw new HttpError(401, 'Send the server\'s token, as "Authorization: Bearer TOKEN".', challenge);
  }
  if ([host, origin].every((name) => isLoopback(hostOf(name.toLowerCase())))) return;
  throw new HttpError(403, "Without a token, this server answers only as localhost, and to no other site.");
}

/** The body's JSON object, whatever type it claims to be: `curl -d` says that it is a form. */
export async function readJson(request: IncomingMessage): Promise<unknown> {
  if ((request.headers["content-encoding"] ?? "identity") !== "identity") {
    throw new HttpError(415, "Send the body without compression.");
  }
  const body = await readBody(request);
  if (!isUtf8(body)) throw new InputError("request: the body is not UTF-8. Send it in that encoding.");
  return parseRecord(new TextDecoder().decode(body), "request");
}

/** What follows a refusal is read and dropped, since many clients listen only once they have sent it all. */
function readBody(request: IncomingMessage): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = [];
    let size = 0;
    const refuse = (): void => {
      request.off("data", gather).resume();
      chunks.length = 0;
      const limit = `${MAX_REQUEST_BYTES >> 20} MiB`;
      reject(new HttpError(413, `The request is over the limit of ${limit}. Send fewer or shorter texts.`));
    };
    const gather = (chunk: Buffer): unknown =>
      (size += chunk.length) > MAX_REQUEST_BYTES ? refuse() : chunks.push(chunk);
    request.on("data", gather).on("error", reject).on("end", () => resolve(Buffer.concat(chunks)));
    if (Number(request.headers["content-length"]) > MAX_REQUEST_BYTES) refuse();
  });
}
