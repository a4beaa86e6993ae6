import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import { nuid } from "@nats-io/transport-node";
import { ChunkReceiptSchema, ChunkSchema } from "../../proto/runtime_pb.ts";
import { checkName } from "../checks.ts";
import { checksumOf } from "../checksum.ts";
import { TooLargeError } from "../errors.ts";
import { Events } from "../events.ts";
import type { Link } from "../nats/link.ts";
import { MAX_BROADCAST_BYTES, STALL_MS, type Stamp } from "./edition.ts";

/** How far the sender may be ahead of the slowest receiver. NATS cuts off a client that is 64 MiB behind. */
const WINDOW_BYTES = 8 * 2 ** 20;

/** Sends `bytes` once to all who listen now. If NATS is down, it returns all the same, and they notice the miss. */
export async function broadcast(
  link: Link,
  topic: string,
  version: number,
  bytes: Uint8Array,
): Promise<Stamp> {
  const subject = link.subject("broadcast", checkName("The topic", topic));
  const size = bytes.length;
  if (size > MAX_BROADCAST_BYTES) {
    throw new TooLargeError(`A broadcast of ${size} bytes is above the limit of ${MAX_BROADCAST_BYTES}.`);
  }
  const header = { transfer: nuid.next(), version, checksum: checksumOf(bytes), size };
  using audience = size > WINDOW_BYTES ? new Audience(link) : undefined;
  let flushed = 0;
  for (let offset = 0; offset === 0 || offset < size; offset += link.pieceBytes) {
    if (offset - flushed >= WINDOW_BYTES / 2) {
      if (!await link.flush()) break;
      flushed = offset;
    }
    if (audience) await audience.reaches(offset - WINDOW_BYTES);
    const chunk = create(ChunkSchema, {
      ...header,
      offset,
      bytes: bytes.subarray(offset, offset + link.pieceBytes),
    });
    link.publish(subject, toBinary(ChunkSchema, chunk), audience?.inbox);
  }
  await link.flush();
  return { version, checksum: header.checksum };
}

/** The receivers of a long broadcast, known by their receipts. */
class Audience implements Disposable {
  readonly inbox: string;
  readonly #received = new Map<string, number>();
  readonly #progress = new Events();
  readonly #subscription: Disposable;

  constructor(link: Link) {
    this.inbox = link.inbox();
    this.#subscription = link.listen(this.inbox, ({ data }) => {
      if (data.length === 0) return;
      const { receiver, received } = fromBinary(ChunkReceiptSchema, data);
      this.#received.set(receiver, received);
      this.#progress.emit();
    });
  }

  /** Waits until all have got as far as `offset`. Those who take too long are left behind. */
  async reaches(offset: number): Promise<void> {
    const deadline = performance.now() + STALL_MS / 2;
    const laggards = (): string[] =>
      [...this.#received].filter(([, at]) => at < offset).map(([name]) => name);
    while (laggards().length > 0 && performance.now() < deadline) {
      await this.#progress.next(deadline - performance.now());
    }
    for (const receiver of laggards()) this.#received.delete(receiver);
  }

  [Symbol.dispose](): void {
    this.#subscription[Symbol.dispose]();
  }
}
