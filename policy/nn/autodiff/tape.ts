import { sum } from "../../../base/lists.ts";
import type {
  Backend,
  DeviceTensor,
  DeviceTensors,
  HostData,
  Shape,
  Tensors,
} from "../../../compute/backend.ts";
import { elementCount } from "../../../compute/shape.ts";
import type { Gradients } from "./gradients.ts";
import { GRAD_INPUT, GRAD_OUTPUT, type Operation, SAVED, under } from "./operation.ts";

/**
 * Runs operations, and owns every tensor that they make. With `gradients` it records them for `backward`; without,
 * it is like PyTorch's `no_grad`. Only inputs, outputs and saved activations are kept; the rest is computed again.
 */
export class Tape implements Disposable {
  readonly #owned = new Set<DeviceTensor>();
  readonly #backwardSteps: (() => Promise<void>)[] = [];
  #activationBytes: number;

  /** @param activationBytes The budget for saved activations. Operations past it are recomputed whole. */
  constructor(readonly backend: Backend, readonly gradients?: Gradients, activationBytes = Infinity) {
    this.#activationBytes = activationBytes;
  }

  /** A tape that builds on this one's tensors. It goes backward, and is disposed, before this one. */
  branch(activationBytes = this.#activationBytes): Tape {
    return new Tape(this.backend, this.gradients, activationBytes);
  }

  constant(data: HostData, shape: Shape): DeviceTensor {
    return this.own(this.backend.upload(data, shape));
  }

  /** Takes over a tensor that has no tape yet. */
  own(tensor: DeviceTensor): DeviceTensor {
    this.#owned.add(tensor);
    return tensor;
  }

  /** @param options.save Whether the operation's activations are worth saving. Default true. */
  async run<Settings, Inputs extends Tensors, Outputs extends Tensors>(
    { forward, backward }: Operation<Settings, Inputs, Outputs>,
    inputs: NoInfer<DeviceTensors<Inputs>>,
    settings: Settings,
    options: { save?: boolean } = {},
  ): Promise<DeviceTensors<Outputs>> {
    const { gradients } = this;
    const wanted = gradients ? Object.keys(inputs).filter((name) => gradients.watches(inputs[name])) : [];
    const saves = wanted.length > 0 && this.#activationBytes > 0 && options.save !== false;
    const results = await this.backend.run(forward, inputs, { settings, saves });
    for (const name in results) this.#owned.add(results[name]);
    if (!gradients || wanted.length === 0) return results;

    const outputs = Object.fromEntries(Object.entries(results).filter(([name]) => !name.startsWith(SAVED)));
    for (const name in outputs) gradients.watch(outputs[name]);
    const saved = Object.values(under<DeviceTensor>(SAVED, results));
    this.#activationBytes -= 4 * sum(saved.map(({ shape }) => elementCount(shape)));
    this.#backwardSteps.push(async () => {
      if (Object.values<DeviceTensor>(outputs).some((output) => gradients.of(output))) {
        const known = backwardInputs(inputs, results, wanted, gradients);
        const totals = await this.backend.run(backward, known, { settings, wanted });
        for (const name in totals) gradients.set(inputs[name], totals[name]);
      }
      for (const name in results) this.#free(results[name]);
    });
    return outputs as DeviceTensors<Outputs>;
  }

  /** Frees tensors that no later operation reads, unless the backward pass still needs them. */
  release(...tensors: readonly DeviceTensor[]): void {
    if (!this.gradients) tensors.forEach((tensor) => this.#free(tensor));
  }

  /** Takes over a tensor from a tape that ends sooner. */
  adopt(tensor: DeviceTensor, owner: Tape): DeviceTensor {
    owner.#owned.delete(tensor);
    return this.own(tensor);
  }

  /** Sends gradients back through every operation: those of the scalar `loss`, and those that branches left. */
  async backward(loss?: DeviceTensor): Promise<void> {
    if (loss) this.gradients?.set(loss, this.backend.upload(Float32Array.of(1), []));
    while (this.#backwardSteps.length > 0) await this.#backwardSteps.pop()?.();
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

/** See `Operation.backward`. */
function backwardInputs(
  inputs: DeviceTensors,
  results: DeviceTensors,
  wanted: readonly string[],
  gradients: Gradients,
): DeviceTensors {
  const known: Record<string, DeviceTensor> = { ...inputs };
  for (const name in results) {
    const gradOutput = gradients.of(results[name]);
    if (gradOutput) known[GRAD_OUTPUT + name] = gradOutput;
    if (name.startsWith(SAVED)) known[name] = results[name];
  }
  for (const name of wanted) {
    const gradInput = gradients.of(inputs[name]);
    if (gradInput) known[GRAD_INPUT + name] = gradInput;
  }
  return known;
}
