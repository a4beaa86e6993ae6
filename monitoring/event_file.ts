/** TensorBoard's file format: TFRecord framing around `tensorflow.Event` messages. */
import { BinaryWriter, WireType } from "@bufbuild/protobuf/wire";
import { Buffer } from "node:buffer";
import { range } from "../base/lists.ts";
import type { Metrics } from "../ranking/metrics.ts";

/** Field numbers, from TensorFlow's event.proto and summary.proto. */
const EVENT = { wallTime: 1, step: 2, fileVersion: 3, summary: 5, sessionLog: 7 } as const;
const SUMMARY = { value: 1 } as const;
const VALUE = { tag: 1, simpleValue: 2 } as const;
const SESSION_LOG = { status: 1 } as const;
const SESSION_START = 1;

const CASTAGNOLI = Uint32Array.from(
  range(256),
  (byte) => range(8).reduce((crc) => (crc >>> 1) ^ (crc & 1 ? 0x82f63b78 : 0), byte),
);

/** What a file begins with. It tells a TensorBoard that is already running to forget an earlier launch's steps. */
export function fileHeader(seconds: number): Uint8Array {
  const version = event(seconds, 0).tag(EVENT.fileVersion, WireType.LengthDelimited).string("brain.Event:2");
  const start = event(seconds, 0).tag(EVENT.sessionLog, WireType.LengthDelimited).fork()
    .tag(SESSION_LOG.status, WireType.Varint).int32(SESSION_START).join();
  return Buffer.concat([frame(version.finish()), frame(start.finish())]);
}

/** One record, with a scalar called `prefix/name` for each metric. `seconds` is Unix time. */
export function scalarRecord(seconds: number, step: number, prefix: string, metrics: Metrics): Uint8Array {
  const writer = event(seconds, step).tag(EVENT.summary, WireType.LengthDelimited).fork();
  for (const [name, value] of Object.entries(metrics)) {
    writer.tag(SUMMARY.value, WireType.LengthDelimited).fork()
      .tag(VALUE.tag, WireType.LengthDelimited).string(`${prefix}/${name}`)
      .tag(VALUE.simpleValue, WireType.Bit32).float(Math.fround(value))
      .join();
  }
  return frame(writer.join().finish());
}

function event(seconds: number, step: number): BinaryWriter {
  return new BinaryWriter().tag(EVENT.wallTime, WireType.Bit64).double(seconds)
    .tag(EVENT.step, WireType.Varint).int64(step);
}

/** The length and the payload, each followed by its checksum. */
function frame(payload: Uint8Array): Uint8Array {
  const record = Buffer.alloc(payload.length + 16);
  record.writeUInt32LE(payload.length, 0);
  record.writeUInt32LE(maskedCrc(record.subarray(0, 8)), 8);
  record.set(payload, 12);
  record.writeUInt32LE(maskedCrc(payload), 12 + payload.length);
  return record;
}

function maskedCrc(bytes: Uint8Array): number {
  let crc = ~0;
  for (let i = 0; i < bytes.length; i++) crc = CASTAGNOLI[(crc ^ bytes[i]) & 0xff] ^ (crc >>> 8);
  return (((~crc >>> 15) | (~crc << 17)) + 0xa282ead8) >>> 0;
}
