import { PointerPolicy } from "../../policy/pointer/policy.ts";

const features = {
  sizes: { scalars: 1, vector: 1, links: 1 },
  of: ({ candidates, history }) => ({
    candidates: candidates.map(({ id }) => ({
      prior: 0,
      scalars: [Number(history.includes(id))],
      vector: Float32Array.of(1),
    })),
    links: () => candidates.map(() => [0]),
  }),
};

export function openToy(spec, backend, options) {
  return PointerPolicy.open(
    spec,
    { features, encode: (examples) => examples, [Symbol.dispose]() {} },
    backend,
    options,
  );
}
