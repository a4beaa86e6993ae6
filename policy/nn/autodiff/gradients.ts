import type { DeviceTensor } from "../../../compute/backend.ts";

/** The gradients of one step so far. They add up over all the tapes that share this object. */
export class Gradients implements Disposable {
  readonly #totals = new Map<DeviceTensor, DeviceTensor | undefined>();

  /** Gradients flow to `trained` and to whatever is computed from it. */
  constructor(trained: Iterable<DeviceTensor>) {
    for (const tensor of trained) this.watch(tensor);
  }

  watch(tensor: DeviceTensor): void {
    this.#totals.set(tensor, undefined);
  }

  watches(tensor: DeviceTensor): boolean {
    return this.#totals.has(tensor);
  }

  /** `undefined` while nothing has depended on `tensor`. */
  of(tensor: DeviceTensor): DeviceTensor | undefined {
    return this.#totals.get(tensor);
  }

  /** Takes over `total` as the gradient of `tensor`. */
  set(tensor: DeviceTensor, total: DeviceTensor): void {
    this.of(tensor)?.[Symbol.dispose]();
    this.#totals.set(tensor, total);
  }

  forget(tensor: DeviceTensor): void {
    this.of(tensor)?.[Symbol.dispose]();
    this.#totals.delete(tensor);
  }

  [Symbol.dispose](): void {
    for (const tensor of this.#totals.keys()) this.forget(tensor);
  }
}
