// A whole kind of policy, as it would stand in policy/toy/. It points at candidates by one feature: whether the history has them.
import { z } from "zod";

export const toy = {
  name: "toy",
  policy: "toy",
  title: "the toy policy",
  schema: z.object({ fields: z.array(z.never()) }),
  keys: [],
  methods: [],
  defaults: () => ({
    warm_start: { steps: 30, learning_rate: 0.02, target: "relevant" },
    train: { steps: 2 },
  }),
  describe: () => Promise.resolve({ fields: [] }),
  prepare: ({ dataset }) => Promise.resolve({ ...dataset, rows: [] }),
  open: async (...args) => (await import("./policy.ts")).openToy(...args),
};
