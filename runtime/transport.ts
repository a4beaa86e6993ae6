import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import type { Msg } from "@nats-io/transport-node";
import { messageOf } from "../base/errors.ts";
import { range } from "../base/lists.ts";
import { type Frame, FrameSchema, type SliceRequest, SliceRequestSchema } from "../proto/runtime_pb.ts";
import { ActorUnavailableError } from "./errors.ts";
import type { Link } from "./nats/link.ts";
import { retry } from "./time.ts";

/** Where to fetch bytes that their owner holds. */
export interface BlobRef {
  subject: string;
  size: number;
}

/** A subscription to frames. */
export interface Mailbox extends Disposable {
  /** Whether a large message is on its way, from `sender` or from anyone. */
  isFetching(sender?: string): boolean;
}

const SLICES_AT_ONCE = 4;
const RETRY_PAUSE_MS = 100;

/**
 * Carries messages of any size. One too large for NATS stays here as a blob, and its reader fetches it in slices.
 * Each reader costs the owner one upload, so bytes for many readers go by `broadcast` instead.
 */
export class Transport {
  /** A blob with `expiresAt` has one reader, and is freed once it is read or expires. */
  readonly #held = new Map<string, { bytes: Uint8Array; expiresAt?: number }>();
  /** What the subjects of this transport's blobs begin with. */
  readonly subjects: string;
  #count = 0;

  constructor(readonly link: Link) {
    this.subjects = link.subject("parcel", link.id);
    link.listen(`${this.subjects}.*`, ({ subject, data, reply }) => {
      const serve = this.#serveSlice.bind(this, subject, fromBinary(SliceRequestSchema, data), reply);
      // A request may arrive before the Worker has handed the blob over.
      if (this.#held.has(subject)) serve();
      else setTimeout(serve, RETRY_PAUSE_MS);
    });
    link.beats.on(() => {
      for (const [subject, { expiresAt = Infinity }] of this.#held) {
        if (expiresAt < link.clock) this.#held.delete(subject);
      }
    });
  }

  /** Whether every large message that was sent has been fetched. */
  get delivered(): boolean {
    return this.#held.values().every(({ expiresAt }) => expiresAt === undefined);
  }

  /** Keeps `bytes` for any number of readers, until released. */
  hold(bytes: Uint8Array, subject: string = `${this.subjects}.${++this.#count}`): BlobRef {
    this.#held.set(subject, { bytes });
    return { subject, size: bytes.length };
  }

  /** Frees the blob, in whichever process holds it. */
  release({ subject }: BlobRef): void {
    if (subject.startsWith(`${this.subjects}.`)) return void this.#held.delete(subject);
    this.link.publish(subject, toBinary(SliceRequestSchema, create(SliceRequestSchema, { release: true })));
  }

  /** `bytes` as one NATS message. If that names a blob, the caller must release it. */
  pack(bytes: Uint8Array): { frame: Uint8Array; blob?: BlobRef } {
    const blob = bytes.length > this.link.pieceBytes ? this.hold(bytes) : undefined;
    const frame = create(FrameSchema, {
      sender: this.link.id,
      content: blob ? { case: "parcel", value: blob } : { case: "whole", value: bytes },
    });
    return { frame: toBinary(FrameSchema, frame), blob };
  }

  async unpack(frame: Uint8Array): Promise<Uint8Array> {
    return await this.#content(fromBinary(FrameSchema, frame));
  }

  /** Sends at most once, like `Link.publish`. */
  send(subject: string, bytes: Uint8Array): void {
    const { frame, blob } = this.pack(bytes);
    if (blob) this.#held.set(blob.subject, { bytes, expiresAt: this.#expiry() });
    this.link.publish(subject, frame);
  }

  /** Hands over each sender's messages in the order sent. */
  receive(subject: string, handle: (bytes: Uint8Array, sender: string) => void): Mailbox {
    const backlogs = new Map<string, Promise<void>>();
    const subscription = this.link.listen(subject, ({ data }) => {
      const frame = fromBinary(FrameSchema, data);
      const { sender, content } = frame;
      if (content.case === "whole" && !backlogs.has(sender)) return handle(content.value, sender);
      const backlog = Promise.resolve(backlogs.get(sender))
        .then(async () => handle(await this.#content(frame), sender))
        // A lost message is requested again by the layer above.
        .catch(() => {})
        .finally(() => backlogs.get(sender) === backlog && backlogs.delete(sender));
      backlogs.set(sender, backlog);
    });
    return { ...subscription, isFetching: (sender) => sender ? backlogs.has(sender) : backlogs.size > 0 };
  }

  async fetch({ subject, size }: BlobRef): Promise<Uint8Array> {
    const bytes = new Uint8Array(size);
    let next = 0;
    await Promise.all(
      range(SLICES_AT_ONCE).map(async () => {
        while (next < size) {
          const offset = next;
          next = Math.min(size, next + this.link.pieceBytes);
          bytes.set(await this.#fetchSlice(subject, offset, next - offset), offset);
        }
      }),
    );
    this.link.publish(subject);
    return bytes;
  }

  async #content({ content }: Frame): Promise<Uint8Array> {
    if (content.case === undefined) throw new Error("The frame is empty.");
    return content.case === "whole" ? content.value : await this.fetch(content.value);
  }

  async #fetchSlice(subject: string, offset: number, length: number): Promise<Uint8Array> {
    const { nats, settings: { deadAfterMs } } = this.link;
    const request = toBinary(SliceRequestSchema, create(SliceRequestSchema, { offset, length }));
    const deadline = performance.now() + deadAfterMs;
    const ask = (): Promise<Msg> => nats.request(subject, request, { timeout: deadAfterMs / 2 });
    const { data } = await retry(ask, { pauseMs: RETRY_PAUSE_MS }, (error) => {
      if (!this.link.closed && performance.now() <= deadline) return;
      throw new ActorUnavailableError(
        `The process that holds the value does not answer (${messageOf(error)}).`,
      );
    });
    if (data.length === length) return data;
    throw new Error("The value is gone: its owner has freed it.");
  }

  #serveSlice(subject: string, { offset, length, release }: SliceRequest, reply?: string): void {
    if (release) this.#held.delete(subject);
    const held = this.#held.get(subject);
    if (held?.expiresAt !== undefined) {
      held.expiresAt = this.#expiry();
      if (length === 0) this.#held.delete(subject);
    }
    if (reply) this.link.publish(reply, held?.bytes.subarray(offset, offset + length));
  }

  #expiry(): number {
    return this.link.clock + 2 * this.link.settings.deadAfterMs;
  }
}
