import type { Config } from "../configs/config.ts";
import type { Dataset } from "../data/dataset.ts";
import type { Observer } from "../monitoring/events.ts";
import type { Rewarder } from "../ranking/earned.ts";
import type { Workspace } from "./workspace.ts";

/** What a method needs to make its predictions under one config, and so under one seed. */
export interface Trial {
  readonly config: Config;
  readonly dataset: Dataset;
  readonly workspace: Workspace;
  readonly reward: Rewarder;
  /** Tells the user of work that takes a while. */
  readonly log: (message: string) => void;
  /** Makes the observers of one training run. */
  readonly observers?: () => Observer[];
  readonly signal?: AbortSignal;
}
