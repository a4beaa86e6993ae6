import http2 from "node:http2";
import {
  create,
  type DescMessage,
  type DescMethod,
  fromBinary,
  type Message,
  toBinary,
} from "@bufbuild/protobuf";
import { type ChannelOptions, type MethodDefinition, status } from "@grpc/grpc-js";
import { Buffer } from "node:buffer";
import { setImmediate } from "node:timers";

export { status as GrpcStatus };

/** A call that ended with a status other than OK. */
export class GrpcError extends Error {
  override name = "GrpcError";

  constructor(readonly code: status, message: string) {
    super(message);
  }
}

export function channelOptions(maxMessageBytes = 64 * 2 ** 20): ChannelOptions {
  return {
    "grpc.max_receive_message_length": maxMessageBytes,
    "grpc.max_send_message_length": maxMessageBytes,
    // HTTP/2's default window of 64 KiB would make large messages wait for a round trip again and again.
    "grpc-node.flow_control_window": 8 * 2 ** 20,
    "grpc.enable_channelz": 0,
  };
}

/** A generated method, as grpc-js wants it. */
export function definitionOf(method: DescMethod): MethodDefinition<Message, Message> {
  const { parent, name, methodKind, input, output } = method;
  return {
    path: `/${parent.typeName}/${name}`,
    requestStream: methodKind === "client_streaming" || methodKind === "bidi_streaming",
    responseStream: methodKind === "server_streaming" || methodKind === "bidi_streaming",
    requestSerialize: (message) => serialize(input, message),
    requestDeserialize: (bytes) => deserialize(input, bytes),
    responseSerialize: (message) => serialize(output, message),
    responseDeserialize: (bytes) => deserialize(output, bytes),
  };
}

function serialize(schema: DescMessage, message: Message): Buffer {
  const bytes = toBinary(schema, create(schema, message));
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** Read through a plain view, so that `bytes` fields are not `Buffer`s, whose `slice` does not copy. */
function deserialize(schema: DescMessage, bytes: Buffer): Message {
  return fromBinary(schema, new Uint8Array(bytes.buffer, bytes.byteOffset, bytes.length));
}

type Session = Pick<http2.Http2Session, "destroy">;

let deferred = false;

/**
 * An idle HTTP/2 session destroys itself when its peer says goodbye. Deno 2.9.6 then frees the native session while
 * the parser that read the goodbye still uses it, and the process may crash (denoland/deno#36788). Destroying it one
 * turn of the event loop later lets the parser finish.
 */
export function deferSessionDestruction(): void {
  const prototype = (http2 as { Http2Session?: { prototype: Session } }).Http2Session?.prototype;
  if (deferred || !prototype) return;
  deferred = true;
  const { destroy } = prototype;
  prototype.destroy = function (...args): void {
    setImmediate(() => destroy.apply(this, args));
  };
}
