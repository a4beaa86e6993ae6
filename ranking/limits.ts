/** Hard limits on a slate. They are part of the grammar, where they always hold, since they make a poor reward. */
import { InputError } from "../base/errors.ts";
import { sum } from "../base/lists.ts";
import { didYouMean } from "../base/suggest.ts";
import { quote } from "../base/text.ts";
import type { Limits } from "../configs/schema/limits.ts";
import type { Candidate, Example } from "./example.ts";
import { categoriesIn, fieldOf, WORDS } from "./fields.ts";

/** So that 0.1 and 0.2 fit in 0.3. */
const ROUNDING = 1 + 1e-12;

/** Given the picks so far, which other candidates still fit. All are positions in the pool. */
export type Room = (picked: readonly number[]) => (candidate: number) => boolean;

const UNLIMITED: Room = () => () => true;

/**
 * The room under the example's own limits, or else under the model's. A part of a slate that fits always fits too,
 * since a negative amount counts as 0. A candidate whose amount is unknown never fits.
 * @throws InputError if the pool lacks a field that the example names, or that is to be summed.
 */
export function roomIn(example: Example, ofModel: Limits): Room {
  const { id, candidates, limits: { total, each } = ofModel } = example;
  if (limitedFields({ total, each }).length === 0) return UNLIMITED;
  checkLimits({ total, each: example.limits ? each : {} }, candidates, `Example ${quote(id)}`);
  const totals = Object.entries(total).map(([field, most]): Room => {
    const amounts = candidates.map((one) => fieldOf(one, field)).map((value) =>
      typeof value === "number" ? Math.max(0, value) : Infinity
    );
    return (picked) => {
      const left = most * ROUNDING - sum(picked.map((pick) => amounts[pick]));
      return (candidate) => amounts[candidate] <= left;
    };
  });
  const shares = Object.entries(each).map(([field, most]): Room => {
    const values = candidates.map((one) => categoriesIn(fieldOf(one, field)));
    return (picked) => (candidate) =>
      values[candidate].every((value) => picked.filter((pick) => values[pick].includes(value)).length < most);
  });
  return (picked) => {
    const tests = [...totals, ...shares].map((room) => room(picked));
    return (candidate) => tests.every((fits) => fits(candidate));
  };
}

/** `ids` in their order, less each that would break a limit. Names from outside the pool stay. */
export function withinLimits(example: Example, ids: readonly string[], ofModel: Limits): string[] {
  const room = roomIn(example, ofModel);
  if (room === UNLIMITED) return [...ids];
  const positions = new Map(example.candidates.map(({ id }, at) => [id, at]));
  const picked: number[] = [];
  return ids.filter((id) => {
    const at = positions.get(id);
    return at === undefined || (room(picked)(at) && picked.push(at));
  });
}

export function limitedFields({ total, each }: Limits): string[] {
  return Object.keys({ ...total, ...each });
}

/** @throws InputError, starting with `place`, for a limit on a field that none of `candidates` has. */
export function checkLimits(limits: Limits, candidates: readonly Candidate[], place: string): void {
  for (const [kind, wanted] of [["total", "a number in "], ["each", ""]] as const) {
    const isUsable = (value: unknown): boolean =>
      kind === "total" ? typeof value === "number" : value !== undefined;
    const lacking = Object.keys(limits[kind]).find((field) =>
      !candidates.some((one) => isUsable(fieldOf(one, field)))
    );
    if (lacking === undefined || candidates.length === 0) continue;
    const others = new Set([WORDS, ...candidates.flatMap(({ fields = {} }) => Object.keys(fields))])
      .difference(new Set([lacking]));
    throw new InputError(
      `${place}: limits.${kind} names ${quote(lacking)}, but no candidate has ${wanted}that field.${
        didYouMean(lacking, others)
      }`,
    );
  }
}
