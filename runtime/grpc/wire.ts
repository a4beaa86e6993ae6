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
