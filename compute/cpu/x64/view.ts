import type { Shape } from "../../backend.ts";
import { elementCount } from "../../shape.ts";
import type { Memory } from "./operands.ts";

/** The index of a loop, which is known only when the code runs. It goes from 0 to one less than `count`. */
export interface Counter {
  readonly count: number;
  readonly home: Memory;
}

/** Part of an axis. With a counter, it moves on by its length in each round. */
export interface Span {
  readonly start: number;
  readonly length: number;
  readonly counter?: Counter;
}

/** Where a view's first value is: at an address that `home` holds, or on the stack, plus some bytes. */
export interface Origin {
  readonly home: Memory | "stack";
  readonly offset: number;
  readonly steps: readonly { readonly counter: Counter; readonly bytes: number }[];
}

/**
 * Some of a tensor's values. Generated code touches memory through views alone, and a view can only be narrowed, so
 * bounds are checked once, while the code is written.
 */
export class View {
  private constructor(
    readonly origin: Origin,
    readonly shape: Shape,
    /** In bytes. */
    readonly strides: readonly number[],
    /** The size of a value: 2 or 4. */
    readonly bytes: number,
  ) {}

  static whole(origin: Origin, shape: Shape, bytes: number): View {
    return new View(
      origin,
      shape,
      shape.map((_, axis) => bytes * elementCount(shape.slice(axis + 1))),
      bytes,
    );
  }

  get transposed(): View {
    return new View(this.origin, this.shape.toReversed(), this.strides.toReversed(), this.bytes);
  }

  /** The same values in another shape. They must lie side by side. */
  reshaped(...shape: number[]): View {
    const { strides } = View.whole(this.origin, this.shape, this.bytes);
    const isDense = this.shape.every((length, axis) => length === 1 || strides[axis] === this.strides[axis]);
    if (isDense && elementCount(shape) === elementCount(this.shape)) {
      return View.whole(this.origin, shape, this.bytes);
    }
    throw new Error(`A view of [${this.shape}] with strides [${this.strides}] cannot become [${shape}].`);
  }

  rows(span: Span): View {
    return this.#part(0, span);
  }

  columns(span: Span): View {
    return this.#part(1, span);
  }

  /** Drops leading axes, at spans of length 1. */
  pick(...spans: readonly Span[]): View {
    return spans.reduce<View>((view, span) => {
      const { origin, shape, strides, bytes } = view.rows(span);
      return new View(origin, shape.slice(1), strides.slice(1), bytes);
    }, this);
  }

  #part(axis: number, { start, length, counter }: Span): View {
    const end = start + length * (counter?.count ?? 1);
    if (!(start >= 0 && length > 0 && end <= this.shape[axis])) {
      throw new Error(`${start} to ${end} is not within axis ${axis} of [${this.shape}].`);
    }
    const { home, offset, steps } = this.origin;
    const stride = this.strides[axis];
    const origin = {
      home,
      offset: offset + start * stride,
      steps: counter ? [...steps, { counter, bytes: length * stride }] : steps,
    };
    return new View(origin, this.shape.with(axis, length), this.strides, this.bytes);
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
