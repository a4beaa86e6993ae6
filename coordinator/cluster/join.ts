import { fromBinary } from "@bufbuild/protobuf";
import { randomBytes } from "node:crypto";
import { existsSync } from "node:fs";
import { hostname } from "node:os";
import { resolve } from "node:path";
import { RolloutActor } from "../../actors/classes.ts";
import { PROTOCOL } from "../../actors/messages.ts";
import type { Credentials, RolloutSetup } from "../../actors/setup.ts";
import { unlessAborted } from "../../base/abort.ts";
import { InputError, messageOf } from "../../base/errors.ts";
import { place } from "../../compute/placement.ts";
import type { BackendName, Device } from "../../configs/schema/compute.ts";
import { kindOf } from "../../policy/kinds.ts";
import type { Spec } from "../../policy/spec.ts";
import { Learner } from "../../proto/learner_pb.ts";
import { type Admission, AdmissionSchema } from "../../proto/rollout_pb.ts";
import { NatsUnreachableError } from "../../runtime/errors.ts";
import { connectGrpc, GrpcError, GrpcStatus } from "../../runtime/grpc/client.ts";
import { ActorUnavailableError, type Cluster } from "../../runtime/mod.ts";
import { retry, sleep } from "../../runtime/time.ts";
import { type AdmissionService, COORDINATOR, JOINED_HOST, type JoinedHost, POOL } from "./admission.ts";
import { connectOutside, type OutsideNats } from "./outside_nats.ts";
import { resourcesOf } from "./resources.ts";

const WATCH_MS = 250;
const RETRY_MS = 1000;
const PROBE_MS = 5000;
const MAX_RESTARTS = 100;

export interface JoinOptions {
  /** Its token is the run's, and so the learner's. */
  readonly nats: OutsideNats;
  /** The run's `cluster.name`. */
  readonly name: string;
  /** Default: the back end of the run's own actors. */
  readonly backend?: BackendName;
  readonly device?: Device;
  readonly threads?: number;
  /** This host's copy of the base model. Default: the run's `model.path`. */
  readonly model?: string;
  /** How long to wait for a coordinator that has yet to start, or has gone silent. */
  readonly patienceSeconds: number;
  /** Aborting it leaves the run, after the task in hand. */
  readonly signal: AbortSignal;
  notice(message: string): void;
}

/**
 * Works as a rollout actor of a run on another host, until the run ends.
 * @throws InputError if this host's token, release or base model does not fit the run.
 */
export async function join(options: JoinOptions): Promise<void> {
  const { nats, notice, signal: leaving } = options;
  const admission = await unlessAborted(waitForAdmission(options), leaving);
  const { setup, env } = await prepareActor(admission, options);
  await using cluster = await connectOutside(nats, {
    namespace: options.name,
    deadAfterMs: setup.spec.config.cluster.dead_after_seconds * 1000,
    onEvent: ({ actor, cause }) => notice(`warning: ${actor} ${cause}.`),
  });
  const host = `${hostname().replace(/[^\w-]/g, "-").slice(0, 40)}-${randomBytes(3).toString("hex")}`;
  const name = `${POOL}-${host}`;
  const over = new AbortController();
  const joined: JoinedHost = { dismiss: () => over.abort() };
  await cluster.expose(joined, { name: `${JOINED_HOST}-${host}`, role: JOINED_HOST });
  const signal = AbortSignal.any([leaving, over.signal]);
  try {
    const member = { name, pool: POOL, env, maxRestarts: MAX_RESTARTS };
    await unlessAborted(cluster.spawn(RolloutActor, { ...member, args: [setup] }), signal);
    notice(`Joined as ${name}.`);
    throw await Promise.race([cluster.ended(name), runLost(cluster, admission.run, options, signal)]);
  } catch (error) {
    if (!signal.aborted) throw error;
  } finally {
    over.abort();
  }
  if (leaving.aborted) await cluster.stop(name).catch(() => {});
  notice(leaving.aborted ? "Left the run." : "The run has ended.");
}

async function prepareActor(
  { run, spec: specJson, learner, tls }: Admission,
  options: JoinOptions,
): Promise<{ setup: RolloutSetup; env: Record<string, string> }> {
  const spec = await localSpec(JSON.parse(specJson), options);
  const credentials = { token: options.nats.token, tls: tls ? { ca: options.nats.ca } : undefined };
  await checkLearner(learner, credentials);
  const backend = options.backend ?? spec.config.rollout.backend ?? spec.config.compute.backend;
  const { compute, env, warning } = resourcesOf(
    spec.config,
    place(backend, options.device, "--device"),
    options.threads,
  );
  if (warning) options.notice(warning);
  return { setup: { run, spec, compute, credentials }, env };
}

/** Uses a temporary connection, since the real one needs `dead_after_seconds`, which comes with the admission. */
function waitForAdmission({ nats, name, patienceSeconds, signal, notice }: JoinOptions): Promise<Admission> {
  const deadline = performance.now() + patienceSeconds * 1000;
  const absence = `No run named "${name}" is going on at ${nats.servers.join(", ")}.`;
  const attempt = async (): Promise<Admission> => {
    await using cluster = await connectOutside(nats, { namespace: name });
    return await askToJoin(cluster);
  };
  return retry(attempt, { pauseMs: RETRY_MS, signal }, (error, failures) => {
    const isAbsent = error instanceof ActorUnavailableError;
    if (!isAbsent && !(error instanceof NatsUnreachableError)) throw error;
    if (performance.now() > deadline) {
      throw isAbsent ? new InputError(`${absence} Start it, or check --name.`) : error;
    }
    if (failures === 1) notice(`${absence} Waiting up to ${patienceSeconds} s for it.`);
  });
}

async function askToJoin(cluster: Cluster): Promise<Admission> {
  const service = await cluster.actor<AdmissionService>(COORDINATOR);
  const admission = fromBinary(AdmissionSchema, await service.admit());
  if (admission.protocol === PROTOCOL) return admission;
  throw new InputError(
    `The run speaks protocol ${admission.protocol} and this host ${PROTOCOL}. ` +
      "Install the same release of fgrpo on both.",
  );
}

/** The actor compares the folder's fingerprint with the run's when it opens the model. */
async function localSpec(spec: Spec, { model, signal }: JoinOptions): Promise<Spec> {
  if (!spec.base && model !== undefined) {
    throw new InputError("The run has no base model or encoder. Leave --model out.");
  }
  if (!spec.base || (model === undefined && existsSync(spec.base.folder))) return spec;
  const { key, find } = kindOf(spec).base!;
  const { folder } = await find({ ...spec.config.model, ...model && { [key]: resolve(model) } }, signal)
    .catch(askForCopy(signal));
  return { ...spec, base: { ...spec.base, folder } };
}

function askForCopy(signal: AbortSignal): (error: unknown) => never {
  return (error) => {
    signal.throwIfAborted();
    throw new InputError(`${messageOf(error)}\nName this host's copy of the run's base model with --model.`);
  };
}

/** An actor that can never pull weights would only hold tasks up. A learner that is busy counts as reached. */
async function checkLearner(address: string, credentials: Credentials): Promise<void> {
  using learner = connectGrpc(Learner, { address, ...credentials });
  await learner.getState({}, { timeoutMs: PROBE_MS }).catch((error) => {
    const code = error instanceof GrpcError ? error.code : undefined;
    if (code === GrpcStatus.UNAUTHENTICATED) {
      throw new InputError(
        `The learner at ${address} refused the token. Put the run's in FGRPO_TOKEN or --token-file.`,
      );
    }
    if (code === GrpcStatus.UNAVAILABLE) {
      throw new InputError(
        `The learner at ${address} cannot be reached from here. Check the run's cluster.host, cluster.advertise ` +
          `and cluster.learner_port. ${messageOf(error)}`,
      );
    }
  });
}

/** Resolves when the run is out of reach for good. A coordinator that resumes the same run keeps its joined hosts. */
async function runLost(
  cluster: Cluster,
  run: string,
  options: JoinOptions,
  signal: AbortSignal,
): Promise<Error> {
  const { patienceSeconds } = options;
  let verifiedPid: number | undefined;
  for (let silentMs = 0; silentMs < patienceSeconds * 1000; silentMs += WATCH_MS) {
    await sleep(WATCH_MS, undefined, { signal });
    const coordinator = cluster.actors().find(({ name, state }) => name === COORDINATOR && state === "alive");
    if (!coordinator || !cluster.connected) continue;
    silentMs = 0;
    if (coordinator.pid === verifiedPid) continue;
    const admission = await askToJoin(cluster).catch(() => undefined);
    if (admission && admission.run !== run) {
      return new Error("Another run has taken the place of this one. Join again.");
    }
    if (admission) verifiedPid = coordinator.pid;
  }
  return new Error(
    `The coordinator has been out of reach for ${patienceSeconds} s. Join again when the run is back.`,
  );
}
