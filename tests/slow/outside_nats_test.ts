import { nkeys } from "@nats-io/transport-node";
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { connectOutside } from "../../coordinator/cluster/outside_nats.ts";
import { Cluster, generateToken, TooLargeError } from "../../runtime/mod.ts";
import { Probe } from "../runtime/actors.ts";
import { Launcher } from "../support/launcher.ts";
import { accountWith, operatorMode, outsideNats } from "../support/nats.ts";
import { makeCertificates } from "../support/runtime.ts";
import { refused, scratch } from "../support/scratch.ts";

/** Connects as a run does, and claims a name, which needs JetStream. */
async function enter(settings, variables = {}, ca = undefined) {
  await using nats = await outsideNats(settings);
  using undo = new DisposableStack();
  for (const [name, value] of Object.entries(variables)) {
    Deno.env.set(`FGRPO_NATS_${name}`, value);
    undo.defer(() => Deno.env.delete(`FGRPO_NATS_${name}`));
  }
  await using cluster = await connectOutside({ servers: nats.servers, token: generateToken(), ca }, {});
  assert.equal(await (await cluster.expose({ ping: () => "pong" }, { name: "a" })).ping(), "pong");
}

Deno.test("servers that admit anonymous clients are entered, though the run has a token", async () => {
  await enter({});
  await enter(accountWith("enabled"));
  await enter({ accounts: { $SYS: { users: [{ user: "admin", password: "secret" }] } } });
});

Deno.test("every kind of credentials opens its server, from the environment or from a file as saved", async () => {
  using folder = scratch();
  const byPassword = { authorization: { user: "ann", password: "open sesame" } };
  await enter(byPassword, { USER: "ann", PASSWORD: "open sesame" });
  await enter(byPassword, { USER: "ann", PASSWORD_FILE: folder.write("\ufeffopen sesame\r\n") });
  await refused(enter(byPassword, { USER: "ann", PASSWORD: "wrong" }), /refused the user and password/);
  await refused(enter(byPassword), /FGRPO_NATS_USER and FGRPO_NATS_PASSWORD/);
  await refused(enter(byPassword, { USER: "ann", TOKEN: "t" }), /TOKEN and FGRPO_NATS_USER are both set/);

  const key = nkeys.createUser();
  const byKey = { authorization: { users: [{ nkey: key.getPublicKey() }] } };
  await enter(byKey, { NKEY_FILE: folder.write(`${Buffer.from(key.getSeed())}\n${key.getPublicKey()}\n`) });
  await refused(enter(byKey, { NKEY: key.getPublicKey() }), /holds no user's seed/);

  const { settings, creds } = operatorMode();
  await enter(settings, { CREDS_FILE: folder.write(creds.replaceAll("\n", "\r\n")) });
  await refused(enter(settings, { CREDS: "/a/path.creds" }), /FGRPO_NATS_CREDS_FILE/);

  const { cert, key: privateKey, ca } = makeCertificates(folder.dir);
  const byCertificate = { tls: { cert_file: cert, key_file: privateKey, ca_file: ca, verify: true } };
  await enter(byCertificate, { CERT_FILE: cert, KEY_FILE: privateKey }, ca);
});

Deno.test("a run works with a password, no memory for streams, and sizes that must be stated", async () => {
  using folder = scratch();
  const limits = { max_bytes_required: true, max_mem: 0, max_file: 10_000_000 };
  await using nats = await outsideNats({
    jetstream: { max_memory_store: 0 },
    accounts: { team: { jetstream: limits, users: [{ user: "ann", password: "secret" }] } },
  });
  await using run = new Launcher(folder.path("run"), {
    settings: { "cluster.nats": nats.servers, "rollout.actors": 1, "train.steps": 2 },
    env: { FGRPO_NATS_USER: "ann", FGRPO_NATS_PASSWORD: "secret" },
  });
  assert.doesNotMatch((await run.finish()).stderr, /secret/);
  await enter({ jetstream: { max_memory_store: 0 } });
});

Deno.test("a run says that JetStream is off", async () => {
  using folder = scratch();
  await using nats = await outsideNats({ jetstream: false });
  await using run = new Launcher(folder.path("run"), { settings: { "cluster.nats": nats.servers } });
  assert.match((await run.ends(2)).stderr, /has JetStream off/);
  await refused(enter(accountWith("disabled")), /account has JetStream off/);
});

Deno.test("a task above an account's limit fails with that limit, and smaller ones go on", async () => {
  await using nats = await outsideNats(accountWith({ max_mem: 100_000, max_file: 100_000 }));
  await using cluster = await Cluster.connect({ servers: nats.servers }, { deadAfterMs: 3000 });
  const pool = await cluster.pool(Probe, { name: "small", size: 1 });
  await assert.rejects(pool.submit({ id: "large" }).echo(new Uint8Array(200_000)), (error) => {
    assert.ok(error instanceof TooLargeError);
    assert.match(error.message, /"large", of 200\d+ bytes.*max_memory is 100000/);
    return true;
  });
  assert.equal(await pool.submit().echo(1), 1);
});
