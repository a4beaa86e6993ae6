/** What the learner and the rollout actors say of themselves in the registry. */
import type { Backend } from "../compute/backend.ts";
import type { Weights } from "../proto/rollout_pb.ts";
import { actorContext } from "../runtime/context.ts";
import type { ActorReport } from "./setup.ts";

export function reportBackend({ name, device }: Backend): void {
  actorContext().report({ backend: name, device } satisfies ActorReport);
}

export function reportWeights({ version, checksum }: Weights): void {
  actorContext().report({ weightsVersion: version, weightsChecksum: checksum } satisfies ActorReport);
}
