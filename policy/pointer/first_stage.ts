import type { Example } from "../../ranking/example.ts";
import type { Features } from "./features.ts";

/** The frozen models under a pointer policy, and the features that it makes of their encodings. */
export interface FirstStage extends Disposable {
  readonly features: Features;
  /** The examples with an encoding on every candidate. Those that have them already cost nothing. */
  encode(examples: readonly Example[]): Promise<readonly Example[]>;
}
