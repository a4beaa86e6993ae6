/**
 * Accumulates a shallow matmul, such as an adapter's, in place, since a separate addition would double its time.
 * Among ONNX Runtime's operators only a convolution can do that, so the matmul is written as one of width 1.
 */
import { elementCount } from "../shape.ts";
import { absent, apply, type Node } from "../trace/graph.ts";
import { reshape } from "../trace/layout.ts";
import { MAT_MUL, sizesOf, swapLastAxes } from "../trace/matmul.ts";

/** Within these limits, the result is bit for bit that of a matmul and an addition. */
const MAX_DEPTH = 128;
const MIN_ROWS_PER_THREAD = 2;
/** A smaller result stays in the cache, and gains nothing. */
const MIN_VALUES = 2 ** 15;

/** The faster form of the addition `node`, if it has one. */
export function accumulated(node: Node, threads: number): Node | undefined {
  const isShallow = (term: Node): boolean => {
    if (term.op !== MAT_MUL || term.attributes.transA || term.shape.length !== 2) return false;
    const { rows, depth, columns } = sizesOf(term);
    return depth <= MAX_DEPTH && 4 * depth <= Math.min(rows, columns) &&
      rows >= MIN_ROWS_PER_THREAD * threads;
  };
  const size = elementCount(node.shape);
  if (size < MIN_VALUES || node.inputs.some(({ shape }) => elementCount(shape) !== size)) return undefined;
  const terms = node.inputs.map((term) => term.op === "Reshape" ? term.inputs[0] : term);
  const place = terms.findLastIndex(isShallow);
  if (place < 0) return undefined;

  const { inputs: [left, right], attributes, shape } = terms[place];
  const image = attributes.transB ? swapLastAxes(right) : right;
  const inputs = [
    reshape(image, [1, ...image.shape]),
    reshape(left, [...left.shape, 1]),
    absent,
    reshape(terms[1 - place], [1, ...shape]),
  ];
  return reshape(apply("com.microsoft.FusedConv", inputs, { shape: [1, ...shape] }), node.shape);
}
