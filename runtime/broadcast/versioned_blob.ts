/** Which bytes a broadcast carried. */
export interface BlobVersion {
  version: number;
  /** As `checksumOf` gives it. */
  checksum: string;
}

/** A whole, verified broadcast. */
export interface VersionedBlob extends BlobVersion {
  bytes: Uint8Array;
}

/** Receives a topic's broadcasts, and keeps the last whole one. */
export interface Receiver {
  /**
   * Hands over that version, once, waiting while it arrives. `undefined` means that it was missed, wholly or in part,
   * and must be fetched another way.
   */
  take(version: number): Promise<VersionedBlob | undefined>;
}

export const MAX_BROADCAST_BYTES = 2 ** 35;

/** Either side gives up on the other when a transfer has stood still this long. */
export const STALL_MS = 2000;
