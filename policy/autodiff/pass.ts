import { sum } from "../../base/lists.ts";
import type { Backend, DeviceTensor, DeviceTensors, HostData, Shape } from "../../compute/backend.ts";
import { elementCount } from "../../compute/shape.ts";
import type { Gradients } from "./gradients.ts";
import { type Operation, SAVED, SEED, TOTAL, under } from "./operation.ts";

/**
 * A sequence of operations, and the owner of every tensor that they make. With `gradients` it remembers them, so
 * that `backward` can undo them one by one; memory then holds only what lies between operations.
 */
export class Pass implements Disposable {
  readonly #owned = new Set<DeviceTensor>();
  readonly #undo: (() => Promise<void>)[] = [];
  #savingBytes: number;

  /** @param savingBytes Room for saved products. Operations that run once it is full are recomputed whole. */
  constructor(readonly backend: Backend, readonly gradients?: Gradients, savingBytes = Infinity) {
    this.#savingBytes = savingBytes;
  }

  /** A pass that builds on this one's tensors, and is undone and disposed before it. */
  branch(savingBytes = this.#savingBytes): Pass {
    return new Pass(this.backend, this.gradients, savingBytes);
  }

  constant(data: HostData, shape: Shape): DeviceTensor {
    const tensor = this.backend.upload(data, shape);
    this.#owned.add(tensor);
    return tensor;
  }

  /** @param options.save Whether the operation's products are worth saving. Default true. */
  async run<Settings>(
    operation: Operation<Settings>,
    inputs: DeviceTensors,
    settings: Settings,
    options: { save?: boolean } = {},
  ): Promise<DeviceTensors> {
    const { gradients } = this;
    const wanted = gradients ? Object.keys(inputs).filter((name) => gradients.watches(inputs[name])) : [];
    const save = wanted.length > 0 && this.#savingBytes > 0 && options.save !== false;
    const results = await this.backend.run(operation.forward, inputs, { settings, save });
    for (const name in results) this.#owned.add(results[name]);
    if (!gradients || wanted.length === 0) return results;

    const outputs = Object.fromEntries(Object.entries(results).filter(([name]) => !name.startsWith(SAVED)));
    for (const name in outputs) gradients.watch(outputs[name]);
    this.#savingBytes -= 4 *
      sum(Object.values(under(SAVED, results)).map(({ shape }) => elementCount(shape)));
    this.#undo.push(() => this.#differentiate(operation, inputs, results, settings, wanted, gradients));
    return outputs;
  }

  /** Frees tensors that no later operation reads, unless the backward pass still needs them. */
  release(...tensors: readonly DeviceTensor[]): void {
    if (!this.gradients) tensors.forEach((tensor) => this.#free(tensor));
  }

  /** Takes over a tensor from a pass that ends sooner. */
  adopt(tensor: DeviceTensor, owner: Pass): DeviceTensor {
    owner.#owned.delete(tensor);
    this.#owned.add(tensor);
    return tensor;
  }

  /** Sends gradients back through every operation: those of the scalar `loss`, and those that branches left. */
  async backward(loss?: DeviceTensor): Promise<void> {
    if (loss) this.gradients?.set(loss, this.backend.upload(Float32Array.of(1), []));
    while (this.#undo.length > 0) await this.#undo.pop()?.();
  }

  async #differentiate<Settings>(
    operation: Operation<Settings>,
    inputs: DeviceTensors,
    results: DeviceTensors,
    settings: Settings,
    wanted: readonly string[],
    gradients: Gradients,
  ): Promise<void> {
    const known: Record<string, DeviceTensor> = { ...inputs };
    let seeded = false;
    for (const name in results) {
      const seed = gradients.of(results[name]);
      if (seed) known[SEED + name] = seed;
      if (name.startsWith(SAVED)) known[name] = results[name];
      seeded ||= seed !== undefined;
    }
    for (const name of wanted) {
      const total = gradients.of(inputs[name]);
      if (total) known[TOTAL + name] = total;
    }
    const totals = seeded ? await this.backend.run(operation.backward, known, { settings, wanted }) : {};
    for (const name in totals) gradients.set(inputs[name], totals[name]);
    for (const name in results) this.#free(results[name]);
  }

  #free(tensor: DeviceTensor): void {
    if (!this.#owned.delete(tensor)) return;
    this.gradients?.forget(tensor);
    tensor[Symbol.dispose]();
  }

  [Symbol.dispose](): void {
    for (const tensor of this.#owned) this.#free(tensor);
  }
}
