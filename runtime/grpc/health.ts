/** gRPC's standard health service. */
import type { ServerWritableStream, ServiceDefinition, UntypedServiceImplementation } from "@grpc/grpc-js";
import { loadSync, type PackageDefinition } from "@grpc/proto-loader";
import { HealthImplementation, protoPath } from "grpc-health-check";

type Watch = ServerWritableStream<unknown, unknown>;

interface Server {
  addService(service: ServiceDefinition, handlers: UntypedServiceImplementation): void;
}

let definition: PackageDefinition | undefined;

/** For reflection. */
export function healthDefinition(): PackageDefinition {
  return definition ??= loadSync(protoPath);
}

/** Reports `services` and the whole server as serving. Disposing it tells watchers otherwise, and ends their calls. */
export function addHealth(server: Server, services: readonly string[]): Disposable {
  const names = ["", ...services];
  const health = new HealthImplementation(Object.fromEntries(names.map((name) => [name, "SERVING"])));
  const watches = new Set<Watch>();
  health.addToServer(
    {
      addService(service: ServiceDefinition, handlers: UntypedServiceImplementation): void {
        const watch = (call: Watch): void => {
          watches.add(call.once("cancelled", () => watches.delete(call)));
          (handlers.watch as (call: Watch) => void)(call);
        };
        server.addService(service, { ...handlers, watch });
      },
    } as Parameters<HealthImplementation["addToServer"]>[0],
  );
  return {
    [Symbol.dispose](): void {
      for (const name of names) health.setStatus(name, "NOT_SERVING");
      for (const call of watches) call.end();
    },
  };
}
