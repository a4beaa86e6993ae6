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
