import type { Example } from "../../ranking/example.ts";

/** A recommendation example whose candidates are plain names. `relevant` is a list, or grades by name. */
export function exampleOf(
  pool: string[],
  relevant: string[] | Record<string, number>,
  rest: Partial<Example> = {},
): Example {
  return {
    id: "u1",
    task: "recommendation",
    history: ["Old Road"],
    query: "",
    candidates: pool.map((id) => ({ id, title: "", text: "" })),
    relevant: new Map(Array.isArray(relevant) ? relevant.map((id) => [id, 1]) : Object.entries(relevant)),
    ...rest,
  };
}
