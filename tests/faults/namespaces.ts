import { Child } from "../../runtime/child.ts";
import { linesOf } from "../../runtime/lines.ts";

/** Without root, the network namespaces belong to a user namespace in which we are root. */
const ROOT = Deno.uid() === 0;

/**
 * Hosts on a switch, each a network namespace with no way out. Nothing is added to this machine's own network, and a
 * namespace goes with its last process. Needs Linux, `unshare`, `nsenter` and `ip`.
 */
export class Network implements AsyncDisposable {
  readonly #holders: Child[] = [];

  /** The first host also holds the switch. */
  static async create(hosts: number): Promise<Network> {
    await using cleanup = new AsyncDisposableStack();
    const network = cleanup.use(new Network());
    await network.#addNamespace(["unshare", "--net", ...ROOT ? [] : ["--map-root-user"]]);
    network.#ip(0, "link add name switch type bridge", `addr add ${network.address(0)}/24 dev switch`);
    network.#ip(0, "link set switch up");
    for (let host = 1; host < hosts; host++) {
      const pid = await network.#addNamespace([...network.prefix(0), "unshare", "--net"]);
      network.#ip(
        0,
        `link add name port${host} type veth peer name eth0 netns ${pid}`,
        `link set port${host} up`,
      );
      network.#ip(host, `addr add ${network.address(host)}/24 dev eth0`, "link set eth0 up");
      network.connect(host);
    }
    cleanup.move();
    return network;
  }

  address(host: number): string {
    return `192.0.2.${host + 1}`;
  }

  /** What to put before a command to run it on that host. */
  prefix(host: number): string[] {
    const user = ROOT ? [] : ["--user", "--preserve-credentials"];
    return ["nsenter", "--target", String(this.#holders[host].process.pid), "--net", ...user];
  }

  /** Drops all packets to and from the host, and tells neither side. */
  cutOff(host: number): void {
    this.#ip(0, `link set port${host} nomaster`);
  }

  connect(host: number): void {
    this.#ip(0, `link set port${host} master switch`);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    for (const holder of this.#holders) holder.kill();
    await Promise.all(this.#holders.map(({ exited }) => exited));
  }

  async #addNamespace([program, ...args]: string[]): Promise<number> {
    const script = "ip link set lo up && echo ready && exec sleep 3600";
    const holder = new Child(program, {
      args: [...args, "sh", "-c", script],
      stdin: "null",
      stdout: "piped",
    });
    this.#holders.push(holder);
    for await (const _ready of linesOf(holder.process.stdout)) return holder.process.pid;
    throw new Error("Could not make a network namespace. That needs root, or user namespaces.");
  }

  #ip(host: number, ...commands: string[]): void {
    for (const command of commands) {
      const [program, ...args] = [...this.prefix(host), "ip", ...command.split(" ")];
      const { success, stderr } = new Deno.Command(program, { args }).outputSync();
      if (!success) throw new Error(`ip ${command}: ${new TextDecoder().decode(stderr)}`);
    }
  }
}
