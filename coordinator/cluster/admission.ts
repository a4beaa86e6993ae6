import { create, toBinary } from "@bufbuild/protobuf";
import type { Learner } from "../../actors/learner.ts";
import { PROTOCOL } from "../../actors/messages.ts";
import { InputError } from "../../base/errors.ts";
import { AdmissionSchema } from "../../proto/rollout_pb.ts";
import { NameTakenError } from "../../runtime/errors.ts";
import { type Cluster, type Handle, withOptions } from "../../runtime/mod.ts";
import type { Plan } from "../plan.ts";
import { runId } from "../storage/identity.ts";
import { addressOf } from "./access.ts";

/** The rollout actors' pool, and their role. */
export const POOL = "rollout";
/** The name under which the coordinator answers hosts that join. */
export const COORDINATOR = "coordinator";
/** The role of a host that has joined. Hosts on other releases send the same value. */
export const JOINED_HOST = "guest";

const DISMISS_TIMEOUT_MS = 1000;

export interface AdmissionService {
  /** An encoded `Admission`. */
  admit(): Promise<Uint8Array>;
}

export interface JoinedHost {
  /** The run is over. */
  dismiss(): void;
}

export async function exposeAdmission(
  cluster: Cluster,
  { spec, identity, access }: Plan,
  workers: () => Promise<{ learner: Handle<Learner> }>,
): Promise<void> {
  const service: AdmissionService = {
    async admit() {
      const { port } = await withOptions((await workers()).learner, { maxRetries: Infinity }).locate();
      const admission = create(AdmissionSchema, {
        protocol: PROTOCOL,
        run: runId(identity),
        spec: JSON.stringify(spec),
        learner: addressOf(access.advertised, port),
        tls: access.tls !== undefined,
      });
      return toBinary(AdmissionSchema, admission);
    },
  };
  await cluster.expose(service, { name: COORDINATOR, role: COORDINATOR }).catch((error) => {
    if (!(error instanceof NameTakenError)) throw error;
    const { name } = spec.config.cluster;
    throw new InputError(
      `Another run named "${name}" uses these NATS servers. Give this one its own cluster.name.`,
    );
  });
}

/** A joined host that misses this call leaves later, when its patience runs out. */
export async function dismissHosts(cluster: Cluster): Promise<void> {
  const hosts = cluster.actors().filter(({ role, state }) => role === JOINED_HOST && state === "alive");
  await Promise.allSettled(
    hosts.map(async ({ name }) =>
      withOptions(await cluster.actor<JoinedHost>(name), { timeoutMs: DISMISS_TIMEOUT_MS }).dismiss()
    ),
  );
}
