/** The entry point of an actor's process. This thread only talks to NATS, so it answers while the actor computes. */
import { linesOf } from "../lines.ts";
import type { ActorSpec } from "./messages.ts";
import { ActorThread } from "./thread.ts";

const input = linesOf(Deno.stdin.readable);
const first = await input.next();
if (first.done) Deno.exit(1);
const spec: ActorSpec = JSON.parse(first.value);
const thread = ActorThread.start(spec);
if (spec.sigtermGraceMs) {
  Deno.addSignalListener(
    "SIGTERM",
    () => setTimeout(() => Deno.kill(Deno.pid, "SIGKILL"), spec.sigtermGraceMs),
  );
}

// Each further line asks the actor to leave within so many milliseconds. Without input, the supervisor is gone.
for await (const graceMs of input) thread.then((started) => started.leave(Number(graceMs)));
Deno.exit(1);
