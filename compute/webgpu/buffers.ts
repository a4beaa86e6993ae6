import { InputError } from "../../base/errors.ts";

/** Idle buffers beyond this are destroyed, least recently used sizes first. */
const MAX_IDLE_BYTES = 2 ** 30;
const MAX_IDLE_BUFFERS = 8192;

/**
 * Stands in for the buffer manager of TensorFlow.js, which keeps every buffer of every size it ever made, and
 * hands out buffers too large to bind, so that a kernel on them gives zeros.
 */
export class BufferPool {
  numBytesUsed = 0;
  #idleBytes = 0;
  #idleCount = 0;
  /** By size and usage, the most recently released last. */
  readonly #idle = new Map<string, GPUBuffer[]>();

  constructor(private readonly device: GPUDevice, private readonly maxBytes: number) {}

  get numBytesAllocated(): number {
    return this.numBytesUsed + this.#idleBytes;
  }

  acquireBuffer(size: number, usage: number, mappedAtCreation = false, reuse = true): GPUBuffer {
    if (size > this.maxBytes) throw tooLarge(size, this.maxBytes);
    const idle = reuse ? this.#take(`${size} ${usage}`) : undefined;
    const buffer = idle ?? this.device.createBuffer({ size, usage, mappedAtCreation });
    this.numBytesUsed += size;
    return buffer;
  }

  /** TensorFlow.js releases a buffer only once the work on it has been submitted, so it is safe to destroy. */
  releaseBuffer(buffer: GPUBuffer, reuse = true): void {
    this.numBytesUsed -= buffer.size;
    if (!reuse) return buffer.destroy();
    const key = `${buffer.size} ${buffer.usage}`;
    const alike = this.#idle.get(key) ?? [];
    alike.push(buffer);
    this.#idle.delete(key);
    this.#idle.set(key, alike);
    this.#idleBytes += buffer.size;
    this.#idleCount++;
    this.#shrink(MAX_IDLE_BYTES, MAX_IDLE_BUFFERS);
  }

  dispose(): void {
    this.#shrink(0, 0);
  }

  #take(key: string): GPUBuffer | undefined {
    const alike = this.#idle.get(key);
    const buffer = alike?.pop();
    if (!buffer) return undefined;
    if (alike?.length === 0) this.#idle.delete(key);
    this.#idleBytes -= buffer.size;
    this.#idleCount--;
    return buffer;
  }

  #shrink(bytes: number, count: number): void {
    while (this.#idleBytes > bytes || this.#idleCount > count) {
      const [oldest] = this.#idle.keys();
      this.#take(oldest)?.destroy();
    }
  }
}

function tooLarge(bytes: number, limit: number): InputError {
  const [size, most] = [bytes, limit].map((count) => `${Math.ceil(count / 2 ** 20)} MiB`);
  return new InputError(
    `A tensor of ${size} is more than the ${most} that this WebGPU adapter can bind. ` +
      "Lower learner.micro_batch_tokens, rollout.prompts_per_task or rollout.max_tokens, or use another back end.",
  );
}
