import { actorContext } from "../../runtime/context.ts";

/** Takes broadcasts as a rollout actor takes weights, and does nothing with them. */
export class Listener {
  static readonly module = import.meta.url;
  readonly #weights = actorContext().subscribe("weights");

  /** Whether that version arrived whole. */
  async take(version: number): Promise<boolean> {
    return await this.#weights.take(version) !== undefined;
  }
}
