/** NATS servers as other people set them up, on loopback. */
import { nkeys } from "@nats-io/transport-node";
import { Buffer } from "node:buffer";
import { range } from "../../base/lists.ts";
import { Child } from "../../runtime/child.ts";
import { natsServerPath } from "../../runtime/nats/binary.ts";
import { until } from "./runtime.ts";
import { scratch } from "./scratch.ts";

export function freePorts(count: number): number[] {
  using listeners = new DisposableStack();
  return range(count).map(() => listeners.use(Deno.listen({ hostname: "127.0.0.1", port: 0 })).addr.port);
}

/** `jetstream: false` turns it off. */
export async function outsideNats({ jetstream = {}, port = freePorts(1)[0], ...settings } = {}) {
  const folder = scratch();
  const config = {
    listen: `127.0.0.1:${port}`,
    ...(jetstream && { jetstream: { store_dir: folder.path("store"), ...jetstream } }),
    ...settings,
  };
  const args = ["--config", folder.write(JSON.stringify(config, null, 2))];
  const child = new Child(await natsServerPath(), { args, stdin: "null", stderr: "null" });
  await until(() =>
    Deno.connect({ hostname: "127.0.0.1", port }).then((link) => (link.close(), true), () => false)
  );
  return {
    port,
    servers: [`nats://127.0.0.1:${port}`],
    kill: () => child.kill(),
    async [Symbol.asyncDispose]() {
      child.kill();
      await child.exited;
      folder[Symbol.dispose]();
    },
  };
}

/** The settings of a server whose one account, which needs no credentials, has these JetStream limits. */
export function accountWith(jetstream: object | string) {
  return { accounts: { team: { jetstream, users: [{ user: "u", password: "p" }] } }, no_auth_user: "u" };
}

/** The settings of a server in operator mode, and the `.creds` file of its one user. */
export function operatorMode() {
  const [operator, system, account] = [nkeys.createOperator(), nkeys.createAccount(), nkeys.createAccount()];
  const user = nkeys.createUser();
  const encoded = (part) => Buffer.from(part).toString("base64url");
  const jwt = (issuer, subject, nats) => {
    const claims = {
      iat: 1,
      iss: issuer.getPublicKey(),
      sub: subject.getPublicKey(),
      nats: { ...nats, version: 2 },
    };
    const signed = [{ typ: "JWT", alg: "ed25519-nkey" }, claims].map((part) => encoded(JSON.stringify(part)))
      .join(".");
    return `${signed}.${encoded(issuer.sign(Buffer.from(signed)))}`;
  };
  const unlimited = (names) => Object.fromEntries(names.split(" ").map((name) => [name, -1]));
  const limits = unlimited("subs data payload conn mem_storage disk_storage streams consumer");
  const block = (name, text) => `-----BEGIN ${name}-----\n${text}\n------END ${name}------\n\n`;
  return {
    settings: {
      operator: jwt(operator, operator, { type: "operator" }),
      system_account: system.getPublicKey(),
      resolver: "MEMORY",
      resolver_preload: {
        [system.getPublicKey()]: jwt(operator, system, { type: "account" }),
        [account.getPublicKey()]: jwt(operator, account, { type: "account", limits }),
      },
    },
    creds: block("NATS USER JWT", jwt(account, user, { type: "user", ...unlimited("subs data payload") })) +
      block("USER NKEY SEED", Buffer.from(user.getSeed()).toString()),
  };
}
