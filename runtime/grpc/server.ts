import { type DescFile, toBinary } from "@bufbuild/protobuf";
import { FileDescriptorProtoSchema } from "@bufbuild/protobuf/wkt";
import { Server, ServerCredentials, ServerInterceptingCall, type ServerInterceptor } from "@grpc/grpc-js";
import type { PackageDefinition } from "@grpc/proto-loader";
import { ReflectionService } from "@grpc/reflection";
import { once } from "node:events";
import { type AddressInfo, createServer, type Server as Listener, type Socket } from "node:net";
import { createServer as createTlsServer } from "node:tls";
import { InputError } from "../../base/errors.ts";
import { mapValues } from "../../base/lists.ts";
import {
  checkPortFree,
  checkToken,
  isBearer,
  isLoopback,
  localAddress,
  readKeyPair,
  type TlsFiles,
} from "../network.ts";
import { within } from "../time.ts";
import type { Implementation } from "./handlers.ts";
import { addHealth, healthDefinition } from "./health.ts";
import { channelOptions, deferSessionDestruction, definitionOf, GrpcStatus } from "./wire.ts";

export { type CallContext, type Handlers, implement } from "./handlers.ts";
export { GrpcError, GrpcStatus } from "./wire.ts";

export interface GrpcServerOptions {
  host: string;
  /** 0 takes a free one. */
  port: number;
  /** What clients must send as `authorization: Bearer TOKEN`. Without one, only open methods can be called. */
  token?: string;
  tls?: TlsFiles;
  /** Default: 64 MiB. */
  maxMessageBytes?: number;
  /** How long calls under way may go on when the server closes. Default: 250. */
  drainMs?: number;
  services: Implementation[];
}

export interface GrpcServer extends AsyncDisposable {
  port: number;
  /** `HOST:PORT`, as this machine reaches it. */
  address: string;
}

/** Serves the services, with health checks and reflection. */
export async function serveGrpc(options: GrpcServerOptions): Promise<GrpcServer> {
  const { host, token, tls, drainMs = 250 } = options;
  if (token !== undefined) checkToken(token);
  else if (!isLoopback(host)) throw new InputError(`Listening on ${host}, beyond loopback, needs a token.`);
  checkPortFree(host, options.port);
  deferSessionDestruction();
  const server = createGrpcServer(options);
  const health = addHealth(server, options.services.map(({ service }) => service.typeName));
  // Connections are accepted here and handed over, since grpc-js's own TLS fails its handshake under Deno.
  const injector = server.createConnectionInjector(ServerCredentials.createInsecure());
  const sockets = new Set<Socket>();
  const listener = createListener(tls, (socket) => injector.injectConnection(socket));
  listener.on("connection", (socket) => {
    sockets.add(socket.setNoDelay(true));
    socket.on("error", () => {}).once("close", () => sockets.delete(socket));
  });
  await once(listener.listen(options.port, host), "listening");
  const { port } = listener.address() as AddressInfo;
  const close = async (): Promise<void> => {
    health[Symbol.dispose]();
    // This tells each connection to end after its calls, but does not wait for connections that were handed over.
    server.tryShutdown(() => {});
    await within(drainMs, new Promise((resolve) => listener.close(resolve)));
    server.forceShutdown();
    for (const socket of sockets) socket.destroy();
  };
  return { port, address: localAddress(host, port), [Symbol.asyncDispose]: close };
}

function createListener(tls: TlsFiles | undefined, accept: (socket: Socket) => void): Listener {
  return tls ? createTlsServer({ ...readKeyPair(tls), ALPNProtocols: ["h2"] }, accept) : createServer(accept);
}

function createGrpcServer(options: GrpcServerOptions): Server {
  const { services, maxMessageBytes } = options;
  const server = new Server({ ...channelOptions(maxMessageBytes), interceptors: [guard(options)] });
  for (const { service, handlers } of services) {
    server.addService(mapValues(service.method, definitionOf), handlers);
  }
  const files = new Set(services.flatMap(({ service }) => withImports(service.file)));
  const fileDescriptorProtos = [...files].map((file) => toBinary(FileDescriptorProtoSchema, file.proto));
  const definition = { ...healthDefinition(), all: { fileDescriptorProtos } };
  new ReflectionService(definition as unknown as PackageDefinition).addToServer(server);
  return server;
}

function withImports(file: DescFile): DescFile[] {
  return [...file.dependencies.flatMap(withImports), file];
}

/** Refuses a call by its headers, before any of its messages is read. */
function guard({ host, token, services }: GrpcServerOptions): ServerInterceptor {
  const open = new Set(services.flatMap((service) => service.open));
  const local = isLoopback(host);
  const isPublic = (path: string): boolean =>
    path.startsWith("/grpc.health.") || (local && (open.has(path) || path.startsWith("/grpc.reflection.")));
  return ({ path }, call) =>
    new ServerInterceptingCall(call, {
      start: (next) =>
        next({
          onReceiveMetadata(metadata, proceed): void {
            const [given] = metadata.get("authorization");
            const isAllowed = given === undefined ? isPublic(path) : isBearer(String(given), token);
            if (isAllowed) return proceed(metadata);
            const details = given === undefined ? "This call needs the token." : "The token is wrong.";
            call.sendStatus({ code: GrpcStatus.UNAUTHENTICATED, details });
          },
        }),
    });
}
