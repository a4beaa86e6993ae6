/** `a` times the `a.length` values of `b` from `offset`. */
export function dot(a: Float32Array, b: Float32Array, offset = 0): number {
  let [even, odd] = [0, 0];
  let i = 0;
  for (; i + 1 < a.length; i += 2) {
    even += a[i] * b[offset + i];
    odd += a[i + 1] * b[offset + i + 1];
  }
  return even + odd + (i < a.length ? a[i] * b[offset + i] : 0);
}

/** Adds `scale` times `vector` to `total`. */
export function addScaled(total: Float32Array, vector: Float32Array, scale: number): void {
  for (let i = 0; i < vector.length; i++) total[i] += scale * vector[i];
}

/** Scales `vector` to unit length in place. Zeros stay zeros. */
export function normalise(vector: Float32Array): Float32Array {
  const length = Math.sqrt(dot(vector, vector)) || 1;
  for (let i = 0; i < vector.length; i++) vector[i] /= length;
  return vector;
}

/** A view of one row of a matrix. */
export function rowOf(matrix: Float32Array, row: number, width: number): Float32Array {
  return matrix.subarray(row * width, (row + 1) * width);
}

/** The indices of the `count` highest scores above minus infinity, best first. Ties go to the lower index. */
export function topK(scores: Float32Array, count: number): number[] {
  if (count < 1) return [];
  const order = (a: number, b: number): number => scores[b] - scores[a] || a - b;
  let kept: number[] = [];
  let floor = -Infinity;
  for (let index = 0; index < scores.length; index++) {
    if (scores[index] > floor && kept.push(index) >= 2 * count) {
      kept = kept.sort(order).slice(0, count);
      floor = scores[kept[count - 1]];
    }
  }
  return kept.sort(order).slice(0, count);
}
