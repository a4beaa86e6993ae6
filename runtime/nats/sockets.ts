/** Mends two faults in how the NATS client treats its sockets. It has no public way round either. */
import type { NatsConnection } from "@nats-io/transport-node";
import { NodeTransport } from "@nats-io/transport-node/lib/node_transport.js";
import type { Socket } from "node:net";

/**
 * The client takes every listener off a socket that it is done with. If the server has just reset the connection, as it
 * may after refusing a token, the error is still on its way, and with no listener it would end the process.
 */
function keepErrorListener<Kind extends Socket>(socket: Kind): Kind {
  const removeAll = socket.removeAllListeners.bind(socket);
  socket.removeAllListeners = (...event: Parameters<typeof removeAll>) =>
    removeAll(...event).on("error", () => {});
  return socket.on("error", () => {});
}

const { dial, startTLS } = NodeTransport.prototype;
NodeTransport.prototype.dial = async function (server): Promise<Socket> {
  return keepErrorListener(await dial.call(this, server));
};
NodeTransport.prototype.startTLS = async function (): ReturnType<typeof startTLS> {
  return keepErrorListener(await startTLS.call(this));
};

/**
 * The client gives up a silent connection only after one last write, which never completes under TLS or behind a full
 * buffer.
 */
export function dropSocket(nats: NatsConnection): void {
  const { protocol } = nats as unknown as { protocol: { transport: { socket?: Socket } } };
  protocol.transport.socket?.destroy();
}
