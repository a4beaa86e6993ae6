import { Buffer, isUtf8 } from "node:buffer";
import type { IncomingMessage } from "node:http";
import { InputError } from "../base/errors.ts";
import { parseRecord } from "../data/records.ts";
import { HttpError } from "../runtime/http.ts";
import { MAX_REQUEST_BYTES } from "./service.ts";

/** The body's JSON object, whatever type it claims to be: `curl -d` says that it is a form. */
export async function readJson(request: IncomingMessage): Promise<unknown> {
  if ((request.headers["content-encoding"] ?? "identity") !== "identity") {
    throw new HttpError(415, "Send the body without compression.");
  }
  const body = await readBody(request);
  if (!isUtf8(body)) throw new InputError("request: the body is not UTF-8. Send it in that encoding.");
  return parseRecord(new TextDecoder().decode(body), "request");
}

/** The rest of an oversized body is read and dropped, since many clients read no reply until they have sent it all. */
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
