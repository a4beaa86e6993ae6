import { range } from "../../base/lists.ts";
import type { Shape } from "../backend.ts";
import { type ElementType, sameShape } from "../trace/graph.ts";
import { type Signature, signatureOf } from "./signature.ts";

/** A value in a StableHLO function, such as `%7`. */
export interface Value extends Signature {
  readonly name: string;
}

const namesOf = (values: readonly Value[]): string => values.map(({ name }) => name).join(", ");
const typesOf = (values: readonly Signature[]): string => values.map(({ text }) => text).join(", ");

/** An attribute that is a list of integers. */
export function integerArray(values: readonly number[]): string {
  return values.length === 0 ? "array<i64>" : `array<i64: ${values.join(", ")}>`;
}

/** Writes the body of one StableHLO function, as text. */
export class Builder {
  readonly #lines: string[] = [];
  #count = 0;

  get body(): string {
    return this.#lines.map((line) => `  ${line}\n`).join("");
  }

  /** A new name, for an argument or a result. */
  value(signature: Signature): Value {
    return { ...signature, name: `%v${this.#count++}` };
  }

  /** Appends an operation in MLIR's generic form, which changes least between versions. */
  emit(
    op: string,
    operands: readonly Value[],
    results: readonly Signature[],
    attributes: Readonly<Record<string, string>> = {},
    region = "",
  ): Value[] {
    const named = results.map((result) => this.value(result));
    const listed = Object.entries(attributes).map(([name, value]) => `${name} = ${value}`).join(", ");
    const assigned = named.length > 0 ? `${namesOf(named)} = ` : "";
    const type = `(${typesOf(operands)}) -> (${typesOf(results)})`;
    this.#lines.push(`${assigned}"${op}"(${namesOf(operands)}) ${region}{${listed}} : ${type}`);
    return named;
  }

  /** A StableHLO operation with one result. */
  op(
    op: string,
    operands: readonly Value[],
    result: Signature = operands[0],
    attributes?: Readonly<Record<string, string>>,
    region?: string,
  ): Value {
    return this.emit(`stablehlo.${op}`, operands, [result], attributes, region)[0];
  }

  constant(values: ArrayLike<number>, shape: Shape, type: ElementType): Value {
    const written = signatureOf(type.includes("float") ? "float32" : "int32", shape);
    const { buffer } = written.type === "float32" ? Float32Array.from(values) : Int32Array.from(values);
    const content = values.length === 0 ? "" : `"0x${new Uint8Array(buffer).toHex()}"`;
    return this.convert(
      this.op("constant", [], written, { value: `dense<${content}> : ${written.text}` }),
      type,
    );
  }

  scalar(value: number, type: ElementType): Value {
    return this.constant([value], [], type);
  }

  convert(x: Value, type: ElementType): Value {
    return x.type === type ? x : this.op("convert", [x], signatureOf(type, x.shape));
  }

  reshape(x: Value, shape: Shape): Value {
    return sameShape(x.shape, shape) ? x : this.op("reshape", [x], signatureOf(x.type, shape));
  }

  /** As NumPy does, from the last axis. */
  broadcast(x: Value, shape: Shape): Value {
    if (sameShape(x.shape, shape)) return x;
    const axes = range(x.shape.length).map((axis) => axis + shape.length - x.shape.length);
    return this.op("broadcast_in_dim", [x], signatureOf(x.type, shape), {
      broadcast_dimensions: integerArray(axes),
    });
  }

  /** The region of a reduction or a scatter, which joins two scalars with `op`. */
  reducer(op: string, type: ElementType): string {
    const [a, b, result] = range(3).map(() => this.value(signatureOf(type, [])));
    return `({ ^bb0(${a.name}: ${a.text}, ${b.name}: ${b.text}): ` +
      `${result.name} = stablehlo.${op} ${a.name}, ${b.name} : ${result.text} ` +
      `stablehlo.return ${result.name} : ${result.text} }) `;
  }
}
