import type { DeviceTensor, Shape } from "../backend.ts";
import type { Buffers } from "./client.ts";
import type { Signature } from "./signature.ts";

/** Values that never change. They have buffers from their upload or launch until they are freed. */
export interface Contents {
  readonly signature: Signature;
  buffers?: Buffers;
  /** Whether a tensor still refers to them. If not, a launch need not compute them, and may overwrite them. */
  isLive: boolean;
}

/** A write gives it new contents, which XLA makes in the memory of the old ones. */
export class XlaTensor implements DeviceTensor {
  constructor(public contents: Contents, private readonly onDispose: (tensor: XlaTensor) => void) {}

  get signature(): Signature {
    return this.contents.signature;
  }

  get shape(): Shape {
    return this.signature.shape;
  }

  [Symbol.dispose](): void {
    this.onDispose(this);
  }
}
