import type { DescMethod, DescService, Message, MessageInitShape, MessageShape } from "@bufbuild/protobuf";
import type {
  sendUnaryData,
  ServerDuplexStream,
  ServerUnaryCall,
  StatusObject,
  UntypedHandleCall,
} from "@grpc/grpc-js";
import { once } from "node:events";
import { InputError, messageOf } from "../../base/errors.ts";
import { definitionOf, GrpcError, GrpcStatus } from "./wire.ts";

export interface CallContext {
  /** Aborted when the client cancels or goes away. */
  signal: AbortSignal;
}

type Input<M extends DescMethod> = M["methodKind"] extends "unary" | "server_streaming"
  ? MessageShape<M["input"]>
  : AsyncIterable<MessageShape<M["input"]>>;

type Output<M extends DescMethod> = M["methodKind"] extends "unary" | "client_streaming"
  ? MessageInitShape<M["output"]> | Promise<MessageInitShape<M["output"]>>
  : AsyncIterable<MessageInitShape<M["output"]>> | Iterable<MessageInitShape<M["output"]>>;

/** A function for each method of a generated service. */
export type Handlers<S extends DescService> = {
  [K in keyof S["method"]]: (request: Input<S["method"][K]>, context: CallContext) => Output<S["method"][K]>;
};

export interface Implementation {
  service: DescService;
  handlers: Record<string, UntypedHandleCall>;
  /** The paths of the methods that change nothing, and so need no token on loopback. */
  open: string[];
}

type Call = ServerUnaryCall<Message, Message> & ServerDuplexStream<Message, Message>;
type Handler = (request: unknown, context: CallContext) => unknown;

export function implement<S extends DescService>(
  service: S,
  handlers: Handlers<S>,
  { open = [] }: { open?: (keyof S["method"] & string)[] } = {},
): Implementation {
  const adapted = service.methods.map((method) => {
    const handler = (handlers as unknown as Record<string, Handler>)[method.localName];
    return [method.localName, adapt(method, handler.bind(handlers))];
  });
  const openPaths = open.map((name) => definitionOf(service.method[name]).path);
  return { service, handlers: Object.fromEntries(adapted), open: openPaths };
}

function adapt(method: DescMethod, handler: Handler): UntypedHandleCall {
  const { requestStream, responseStream } = definitionOf(method);
  const handle = async (call: Call, respond: sendUnaryData<unknown>): Promise<void> => {
    const cancellation = new AbortController();
    const { signal } = cancellation;
    call.once("cancelled", () => cancellation.abort());
    try {
      const request = requestStream ? call.iterator({ destroyOnReturn: false }) : call.request;
      const output = handler(request, { signal });
      if (responseStream) await writeAll(call, output as AsyncIterable<Message>, signal);
      else respond(null, await output);
    } catch (error) {
      if (!responseStream) respond(statusOf(error));
      else if (!signal.aborted) call.emit("error", statusOf(error));
    }
  };
  return handle as unknown as UntypedHandleCall;
}

async function writeAll(call: Call, messages: AsyncIterable<Message>, signal: AbortSignal): Promise<void> {
  for await (const message of messages) {
    signal.throwIfAborted();
    if (!call.write(message)) await once(call, "drain", { signal });
  }
  call.end();
}

function statusOf(error: unknown): Partial<StatusObject> {
  const fallback = error instanceof InputError ? GrpcStatus.INVALID_ARGUMENT : GrpcStatus.INTERNAL;
  return { code: error instanceof GrpcError ? error.code : fallback, details: messageOf(error) };
}
