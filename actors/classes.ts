// The actors by address, so that the process that spawns them does not load TensorFlow.js.
import { actorClass } from "../runtime/mod.ts";
import type { Learner } from "./learner.ts";
import type { Rollout } from "./rollout.ts";

export const LearnerActor = actorClass<typeof Learner>(new URL("./learner.ts", import.meta.url), "Learner");
export const RolloutActor = actorClass<typeof Rollout>(new URL("./rollout.ts", import.meta.url), "Rollout");
