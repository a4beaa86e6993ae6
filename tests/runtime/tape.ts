// A small gRPC service. Run as a program, it serves until killed, and prints its address.
import { create, createFileRegistry } from "@bufbuild/protobuf";
import type { GenService } from "@bufbuild/protobuf/codegenv2";
import {
  type BytesValueSchema,
  file_google_protobuf_wrappers,
  FileDescriptorProtoSchema,
} from "@bufbuild/protobuf/wkt";
import { InputError } from "../../base/errors.ts";
import {
  GrpcError,
  type GrpcServerOptions,
  GrpcStatus,
  implement,
  serveGrpc,
} from "../../runtime/grpc/server.ts";

type Rpc<Kind> = { methodKind: Kind; input: typeof BytesValueSchema; output: typeof BytesValueSchema };

const types = { inputType: ".google.protobuf.BytesValue", outputType: ".google.protobuf.BytesValue" };
const file = create(FileDescriptorProtoSchema, {
  name: "tape.proto",
  package: "test",
  syntax: "proto3",
  dependency: ["google/protobuf/wrappers.proto"],
  service: [{
    name: "Tape",
    method: [
      { name: "Echo", ...types },
      { name: "Fail", ...types },
      { name: "Repeat", ...types, serverStreaming: true },
      { name: "Count", ...types, clientStreaming: true },
    ],
  }],
});
export const Tape = createFileRegistry(file, () => file_google_protobuf_wrappers).getService(
  "test.Tape",
) as GenService<
  { echo: Rpc<"unary">; fail: Rpc<"unary">; repeat: Rpc<"server_streaming">; count: Rpc<"client_streaming"> }
>;

export const token = "sesame";
export const one = (byte: number) => ({ value: Uint8Array.of(byte) });
export let openStreams = 0;

export function serve(options: Partial<GrpcServerOptions> = {}) {
  const tape = implement(Tape, {
    echo: (request) => request,
    fail({ value: [kind] }) {
      throw [new InputError("bad"), new GrpcError(GrpcStatus.NOT_FOUND, "gone"), new Error("oops")][kind];
    },
    /** As many messages as the first byte says, or endlessly; a second byte makes it fail after them. */
    async *repeat({ value: [times, fails] }) {
      openStreams++;
      try {
        for (let i = 0; times === 0 || i < times; i++) yield { value: new Uint8Array(50_000).fill(i) };
        if (fails) throw new InputError("tape torn");
      } finally {
        openStreams--;
      }
    },
    count: async (requests) => one((await Array.fromAsync(requests)).length),
  }, { open: ["echo"] });
  return serveGrpc({ host: "127.0.0.1", port: 0, token, services: [tape], ...options });
}

if (import.meta.main) console.log((await serve()).address);
