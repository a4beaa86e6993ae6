import type { Shape } from "../../backend.ts";
import { elementCount } from "../../shape.ts";
import type { Memory } from "./registers.ts";

/** The index of a loop, which is known only when the code runs. It goes from 0 to one less than `count`. */
export interface Counter {
  readonly count: number;
  readonly slot: Memory;
}

/** Part of an axis. With a counter, it advances by its length in each iteration. */
export interface Span {
  readonly start: number;
  readonly length: number;
  readonly counter?: Counter;
}

/** An address: the pointer in `slot` or the stack pointer, plus `offset`, plus each counter times its `bytes`. */
export interface Origin {
  readonly slot: Memory | "stack";
  readonly offset: number;
  readonly indices: readonly { readonly counter: Counter; readonly bytes: number }[];
}

/**
 * A strided part of a tensor. Generated code touches memory only through operands, and an operand can only be narrowed,
 * so bounds are checked once, at compile time.
 */
export class Operand {
  private constructor(
    readonly origin: Origin,
    readonly shape: Shape,
    /** In bytes. */
    readonly strides: readonly number[],
    /** The size of a value: 2 or 4. */
    readonly bytes: number,
  ) {}

  static whole(origin: Origin, shape: Shape, bytes: number): Operand {
    return new Operand(
      origin,
      shape,
      shape.map((_, axis) => bytes * elementCount(shape.slice(axis + 1))),
      bytes,
    );
  }

  get transposed(): Operand {
    return new Operand(this.origin, this.shape.toReversed(), this.strides.toReversed(), this.bytes);
  }

  /** The same values in another shape. They must be contiguous. */
  reshaped(...shape: number[]): Operand {
    const { strides } = Operand.whole(this.origin, this.shape, this.bytes);
    const isContiguous = this.shape.every((length, axis) =>
      length === 1 || strides[axis] === this.strides[axis]
    );
    if (isContiguous && elementCount(shape) === elementCount(this.shape)) {
      return Operand.whole(this.origin, shape, this.bytes);
    }
    throw new Error(`An operand of [${this.shape}] with strides [${this.strides}] cannot become [${shape}].`);
  }

  rows(span: Span): Operand {
    return this.#part(0, span);
  }

  columns(span: Span): Operand {
    return this.#part(1, span);
  }

  /** Drops leading axes, at spans of length 1. */
  pick(...spans: readonly Span[]): Operand {
    return spans.reduce<Operand>((operand, span) => {
      const { origin, shape, strides, bytes } = operand.rows(span);
      return new Operand(origin, shape.slice(1), strides.slice(1), bytes);
    }, this);
  }

  #part(axis: number, { start, length, counter }: Span): Operand {
    const end = start + length * (counter?.count ?? 1);
    if (!(start >= 0 && length > 0 && end <= this.shape[axis])) {
      throw new Error(`${start} to ${end} is not within axis ${axis} of [${this.shape}].`);
    }
    const { slot, offset, indices } = this.origin;
    const stride = this.strides[axis];
    const origin = {
      slot,
      offset: offset + start * stride,
      indices: counter ? [...indices, { counter, bytes: length * stride }] : indices,
    };
    return new Operand(origin, this.shape.with(axis, length), this.strides, this.bytes);
  }
}

export function first(length: number): Span {
  return { start: 0, length };
}

/** An axis of `total` values, cut into spans of `length` and perhaps a shorter one. */
export function spansOf(total: number, length: number): Span[] {
  return Array.from({ length: Math.ceil(total / length) }, (_, index) => ({
    start: index * length,
    length: Math.min(length, total - index * length),
  }));
}
