import type { DescMethod, DescService, Message, MessageInitShape, MessageShape } from "@bufbuild/protobuf";
import {
  type CallOptions,
  type ChannelCredentials,
  Client,
  type ClientDuplexStream,
  credentials,
  Metadata,
  type ServiceError,
} from "@grpc/grpc-js";
import { Buffer } from "node:buffer";
import { addAbortListener, once } from "node:events";
import { isIP } from "node:net";
import { InputError } from "../../base/errors.ts";
import { mapValues } from "../../base/lists.ts";
import { checkToken, hostOf, identityCheck, readPem, type TlsTrust } from "../network.ts";
import { channelOptions, deferSessionDestruction, definitionOf, GrpcError, GrpcStatus } from "./wire.ts";

export { GrpcError, GrpcStatus } from "./wire.ts";

/**
 * How grpc-js words a call that ended without a status from the server. It counts a reset connection as UNAVAILABLE,
 * but a write to a closed one as INTERNAL, and which of the two a dead server causes is a matter of timing.
 */
const BROKEN_TRANSPORT = /^(Received RST_STREAM|Failed to start HTTP\/2 stream|Write error)/;

export interface GrpcClientOptions {
  /** `HOST:PORT`. */
  address: string;
  token?: string;
  tls?: TlsTrust;
}

export interface GrpcCallOptions {
  /** Cancels the call, which fails with the signal's reason. */
  signal?: AbortSignal;
  timeoutMs?: number;
}

type Input<M extends DescMethod> = M["methodKind"] extends "unary" | "server_streaming"
  ? MessageInitShape<M["input"]>
  : AsyncIterable<MessageInitShape<M["input"]>> | Iterable<MessageInitShape<M["input"]>>;

type Output<M extends DescMethod> = M["methodKind"] extends "unary" | "client_streaming"
  ? Promise<MessageShape<M["output"]>>
  : AsyncIterable<MessageShape<M["output"]>>;

/** A function for each method of a generated service. Calls fail with `GrpcError`. */
export type GrpcClient<S extends DescService> =
  & Disposable
  & {
    [K in keyof S["method"]]: (
      request: Input<S["method"][K]>,
      options?: GrpcCallOptions,
    ) => Output<S["method"][K]>;
  };

/** Connects at the first call, and again whenever the connection is lost. */
export function connectGrpc<S extends DescService>(service: S, options: GrpcClientOptions): GrpcClient<S> {
  deferSessionDestruction();
  const channel = new Channel(options);
  const methods = mapValues(service.method, (method) => (request: unknown, given: GrpcCallOptions = {}) => {
    if (method.methodKind === "unary") return channel.unary(method, request as Message, given);
    const { requestStream, responseStream } = definitionOf(method);
    const requests = (requestStream ? request : [request]) as Iterable<Message>;
    const responses = channel.stream(method, requests, given);
    return responseStream ? responses : Array.fromAsync(responses).then(([response]) => response);
  });
  return { ...methods, [Symbol.dispose]: () => channel.client.close() } as GrpcClient<S>;
}

class Channel {
  readonly client: Client;
  readonly #token?: string;

  constructor({ address, token, tls }: GrpcClientOptions) {
    const port = Number(/^(?:\[[\da-f:.]+\]|[\w.-]+):(\d{1,5})$/i.exec(address)?.[1]);
    if (!(port > 0 && port < 65536)) {
      throw new InputError(
        `${JSON.stringify(address)} is not an address. Give HOST:PORT, like 127.0.0.1:50051.`,
      );
    }
    const host = hostOf(address);
    this.#token = token === undefined ? undefined : checkToken(token);
    this.client = new Client(`dns:${address}`, credentialsFor(host, tls), {
      // TLS forbids an IP address as the server's name. The certificate is still checked against the address.
      ...(tls && isIP(host) > 0 && { "grpc.ssl_target_name_override": "fgrpo.invalid" }),
      ...channelOptions(),
      "grpc.initial_reconnect_backoff_ms": 100,
      "grpc.max_reconnect_backoff_ms": 1000,
      "grpc.use_local_subchannel_pool": 1,
      // A cluster's traffic and token are not for a web proxy, nor its host names for TXT look-ups.
      "grpc.enable_http_proxy": 0,
      "grpc.service_config_disable_resolution": 1,
      // Retrying is the caller's choice, and would keep a copy of every message.
      "grpc.enable_retries": 0,
    });
  }

  async unary(method: DescMethod, request: Message, options: GrpcCallOptions): Promise<Message> {
    options.signal?.throwIfAborted();
    const { path, requestSerialize, responseDeserialize } = definitionOf(method);
    const { promise, resolve, reject } = Promise.withResolvers<Message>();
    const call = this.client.makeUnaryRequest(
      path,
      requestSerialize,
      responseDeserialize,
      request,
      ...this.#headers(options),
      (error, response) => error ? reject(failureOf(error, options)) : resolve(response!),
    );
    using _cancellation = options.signal && addAbortListener(options.signal, () => call.cancel());
    return await promise;
  }

  /** On the wire, every kind of stream is a two-way stream. */
  async *stream(
    method: DescMethod,
    requests: Iterable<Message> | AsyncIterable<Message>,
    options: GrpcCallOptions,
  ): AsyncGenerator<Message> {
    options.signal?.throwIfAborted();
    const { path, requestSerialize, responseDeserialize } = definitionOf(method);
    const call = this.client.makeBidiStreamRequest(
      path,
      requestSerialize,
      responseDeserialize,
      ...this.#headers(options),
    );
    using _cancellation = options.signal && addAbortListener(options.signal, () => call.cancel());
    call.on("error", () => {});
    let sendingError: unknown;
    writeAll(call, requests).catch((error) => {
      sendingError = error;
      call.cancel();
    });
    try {
      yield* call;
    } catch (error) {
      const { code } = error as ServiceError;
      throw code === GrpcStatus.CANCELLED && sendingError
        ? sendingError
        : failureOf(error as ServiceError, options);
    } finally {
      call.cancel();
    }
  }

  #headers({ timeoutMs }: GrpcCallOptions): [Metadata, CallOptions] {
    const metadata = new Metadata();
    if (this.#token) metadata.set("authorization", `Bearer ${this.#token}`);
    return [metadata, timeoutMs === undefined ? {} : { deadline: Date.now() + timeoutMs }];
  }
}

function credentialsFor(host: string, tls: TlsTrust | undefined): ChannelCredentials {
  if (!tls) return credentials.createInsecure();
  const authority = tls.ca ? Buffer.from(readPem("authority", tls.ca)) : null;
  return credentials.createSsl(authority, null, null, { checkServerIdentity: identityCheck([host]) });
}

async function writeAll(
  call: ClientDuplexStream<Message, Message>,
  requests: Iterable<Message> | AsyncIterable<Message>,
): Promise<void> {
  for await (const request of requests) if (!call.write(request)) await once(call, "drain");
  call.end();
}

function failureOf(error: ServiceError, { signal }: GrpcCallOptions): unknown {
  if (signal?.aborted) return signal.reason;
  const { code = GrpcStatus.UNKNOWN, details = error.message } = error;
  const broken = code === GrpcStatus.INTERNAL && BROKEN_TRANSPORT.test(details);
  return new GrpcError(broken ? GrpcStatus.UNAVAILABLE : code, details);
}
