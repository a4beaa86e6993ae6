import type { Example } from "../../ranking/example.ts";
import type { Features } from "./features.ts";

/** The frozen models under a pointer policy, and the features that it makes of their encodings. */
export interface FirstStage extends Disposable {
  readonly features: Features;
  readonly retrieves?: boolean;
  /**
   * The examples with an encoding on every candidate. Those that have them already cost nothing.
   * An empty pool is retrieved, if the stage can do that, with at least `minPoolSize` items.
   */
  encode(examples: readonly Example[], minPoolSize?: number): Promise<readonly Example[]>;
  unknownItems?(example: Example): number;
}

export function isEncoded({ candidates }: Example): boolean {
  return candidates.length > 0 && candidates.every(({ encoding }) => encoding);
}
