import { z } from "zod";

/** A whole number within bounds. */
export function whole(min: number, max: number): z.ZodInt {
  return z.int().min(min).max(max);
}

/** A number of steps, one pass over the training examples, or as many as suit their number. */
export const steps = z.union([whole(0, 1e9), z.literal("epoch"), z.literal("auto")]);

export const learningRate = z.number().positive().max(1);

/** The first stage whose result depends on a key. A key without one of its own has that of its table. */
export type Affects = "pretrain" | "warm-start" | "rl" | "none";

export function affects(stage: Affects): { affects: Affects } {
  return { affects: stage };
}
