import { Buffer } from "node:buffer";
import { createReadStream } from "node:fs";
import { pipeline, Readable } from "node:stream";
import { createGunzip } from "node:zlib";
import { InputError, messageOf } from "./errors.ts";

/** Enough for every signature. */
const HEAD_BYTES = 32;

const CAUSES: Record<string, string> = {
  ENOENT: "there is no such file. Check the path.",
  ENOTDIR: "there is no such file. Check the path.",
  EISDIR: "this is a folder. Name a file in it.",
  EACCES: "you have no permission to read it.",
  ELOOP: "its links go round in a circle.",
  ENAMETOOLONG: "the path is too long.",
};

/** The bytes of a file or a pipe, unpacked if they are gzip. The first chunk holds the file's whole signature. */
export async function* readBytes(
  path: string,
  open?: () => AsyncIterable<Uint8Array>,
): AsyncGenerator<Uint8Array> {
  try {
    const chunks = withHead(open?.() ?? createReadStream(path));
    try {
      const { value: head } = await chunks.next();
      if (head === undefined) return;
      const all = prepend(head, chunks);
      const packed = startsWith(head, "\x1f\x8b");
      yield* packed ? withHead(pipeline(Readable.from(all), createGunzip(), () => {})) : all;
    } finally {
      await chunks.return(undefined);
    }
  } catch (error) {
    const code = String((error as { code?: unknown }).code);
    if (code in CAUSES) throw new InputError(`${path}: ${CAUSES[code]}`);
    if (!code.startsWith("Z_")) throw error;
    throw new InputError(
      `${path}: the gzip data is damaged or cut short (${messageOf(error)}). Copy it again.`,
    );
  }
}

/** Whether `bytes` begin with `signature`, whose characters stand for one byte each. */
export function startsWith(bytes: Uint8Array, signature: string): boolean {
  return [...signature].every((character, index) => bytes[index] === character.charCodeAt(0));
}

/** The same bytes, with a first chunk that is long enough to hold a signature. */
export async function* withHead(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array, undefined> {
  let head: Uint8Array | undefined = new Uint8Array();
  for await (const chunk of chunks) {
    if (head === undefined) yield chunk;
    else if ((head = Buffer.concat([head, chunk])).length >= HEAD_BYTES) {
      yield head;
      head = undefined;
    }
  }
  if (head?.length) yield head;
}

/** Puts `head` back in front of the stream that it was taken from. */
export async function* prepend<T>(head: T, rest: AsyncIterable<T>): AsyncGenerator<T> {
  yield head;
  yield* rest;
}
