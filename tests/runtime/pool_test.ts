import assert from "node:assert/strict";
import { join } from "node:path";
import { range } from "../../base/lists.ts";
import { ActorDiedError, CallTimeoutError, Cluster, PoisonTaskError, startNats } from "../../runtime/mod.ts";
import { randomBytes, until } from "../support/runtime.ts";
import { scratch } from "../support/scratch.ts";
import { Probe } from "./actors.ts";

const deadAfterMs = 1500;

Deno.test("a pool", async (t) => {
  await using server = await startNats({ deadAfterMs });
  await using cluster = await Cluster.connect(server.address, { deadAfterMs });
  using folder = scratch();
  const pool = await cluster.pool(Probe, {
    name: "work",
    size: 2,
    maxAttempts: 2,
    member: (index) => ({ env: { INDEX: String(index) } }),
  });
  const allAlive = () =>
    until(() => pool.members().filter(({ state }) => state === "alive").length === pool.size);

  /** Starts a task that blocks until it is let go, and finds the member that took it. */
  async function hold(name: string) {
    const gate = join(folder.dir, name);
    const result = pool.submit({ id: name }).blockUntil(gate);
    const member = await until(() => pool.members().find(({ report }) => report.blocked === gate));
    return { result, member, release: () => Deno.writeTextFileSync(gate, "") };
  }

  await t.step("gives each task to a free member, and takes values of any size", async () => {
    const { result, member, release } = await hold("first");
    assert.equal(await pool.submit().env("INDEX"), member.name === "work-0" ? "1" : "0");
    release();
    assert.equal(await result, member.pid);
    const large = randomBytes(3_000_000);
    assert.deepEqual(await pool.submit().echo(large), large);
    await assert.rejects(pool.submit().fail("no luck"), /no luck/);
  });

  await t.step("runs a repeated id once, and keeps nothing of settled tasks", async () => {
    const before = await cluster.storedBytes();
    await Promise.all(range(200).map((index) => pool.submit({ id: `a.b ${index % 100}` }).add(1)));
    const members = await Promise.all(pool.members().map(({ name }) => cluster.actor<Probe>(name)));
    const [a, b] = await Promise.all(members.map((member) => member.add(0)));
    assert.equal(a + b, 100);
    await until(async () => await cluster.storedBytes() < before + 1000);
  });

  await t.step("cancels a task at its time-out", async () => {
    await assert.rejects(pool.submit({ timeoutMs: 200 }).untilCancelled(), CallTimeoutError);
    const members = await Promise.all(pool.members().map(({ name }) => cluster.actor<Probe>(name)));
    await Promise.all(members.map((member) => member.add(0)));
  });

  await t.step("resubmits a frozen member's task, and leaves a slow member's alone", async () => {
    const [slow, lost] = [await hold("slow"), await hold("lost")];
    Deno.kill(lost.member.pid, "SIGSTOP");
    lost.release();
    assert.notEqual(await lost.result, lost.member.pid);
    slow.release();
    assert.equal(await slow.result, slow.member.pid);
  });

  await t.step("names a task that keeps killing its members, and goes on", async () => {
    await allAlive();
    const restarts = () => pool.members().reduce((total, member) => total + member.restarts, 0);
    const before = restarts();
    await assert.rejects(pool.submit({ id: "step 7" }).crash(), (error) => {
      return error instanceof PoisonTaskError && /"step 7" was tried 2 times/.test(error.message);
    });
    await allAlive();
    assert.equal(restarts() - before, 2);
  });

  await t.step("loses no task when NATS is killed with tasks waiting and running", async () => {
    const running = await hold("through the outage");
    const results = range(30).map((index) => pool.submit().block(5, `task ${index}`).then(() => index));
    await results[3];
    Deno.kill(server.pid, "SIGKILL");
    running.release();
    assert.deepEqual(await Promise.all(results), range(30));
    await running.result;
  });

  await t.step("lets a leaving member finish, or hand back to one that joins from elsewhere", async () => {
    const tasks = [await hold("one"), await hold("two")];
    const [stays, leaves] = tasks.sort((a, b) => a.member.name.localeCompare(b.member.name));
    const shrinking = pool.scale(1);
    await until(() => pool.members().some(({ state }) => state === "leaving"));
    leaves.release();
    assert.equal(await leaves.result, leaves.member.pid);
    await shrinking;

    await pool.scale(0, { graceMs: 0 });
    stays.release();
    await using elsewhere = await Cluster.connect(server.address, { deadAfterMs });
    const guest = await elsewhere.spawn(Probe, { name: "guest", pool: "work" });
    assert.equal(await stays.result, (await guest.whoami()).pid);
    assert.deepEqual(pool.members().map(({ name }) => name), ["guest"]);
    await assert.rejects(elsewhere.pool(Probe, { name: "work", size: 0 }), /The pool name work is taken/);
  });

  await t.step("fails its tasks when it is closed, or when its last member is dead for good", async () => {
    const waiting = assert.rejects(pool.submit().add(1), /The pool work was closed/);
    await pool[Symbol.asyncDispose]();
    await waiting;
    const frail = await cluster.pool(Probe, { name: "frail", size: 1, maxRestarts: 0 });
    await assert.rejects(frail.submit().crash(), ActorDiedError);
  });
});
