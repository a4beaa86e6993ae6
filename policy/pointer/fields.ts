/** The user's own fields, named by `model.fields`, as features. They let the pointer learn a reward that reads them. */
import { InputError } from "../../base/errors.ts";
import { mean, subsample, sum } from "../../base/lists.ts";
import { didYouMean } from "../../base/suggest.ts";
import { quote } from "../../base/text.ts";
import type { Example } from "../../ranking/example.ts";
import { categoriesIn, fieldOf, WORDS } from "../../ranking/fields.ts";
import type { Features } from "./features.ts";

/** Only a field's most common values get a feature each. */
const MAX_CATEGORIES = 32;
const SAMPLED_EXAMPLES = 2000;
/** Numbers are clipped to this many standard deviations from the mean. */
const MAX_DEVIATIONS = 8;

/** How one field becomes numbers. Plain JSON, stored with the model. */
export type FieldSpec =
  & { readonly name: string; readonly of: "candidate" | "example" }
  & ({ readonly mean: number; readonly deviation: number } | { readonly categories: string[] });

/** One field's features for a pool. */
interface FieldFeatures {
  scalars(candidate: number): number[];
  /** Appends its links to each candidate's. */
  link(picked: readonly number[], rows: readonly number[][]): void;
}

/**
 * A field whose values are all numbers is a quantity. Any other is a category, or a list of them.
 * @throws InputError if the training examples lack one of the fields.
 */
export function describeFields(names: readonly string[], train: readonly Example[]): FieldSpec[] {
  const examples = subsample(train, SAMPLED_EXAMPLES);
  const holders = { candidate: examples.flatMap(({ candidates }) => candidates), example: examples };
  return names.map((name) => {
    for (const holder of ["candidate", "example"] as const) {
      const values = holders[holder].map((one) => fieldOf(one, name)).filter((value) => value !== undefined);
      if (values.length > 0) return { name, of: holder, ...summarize(values) };
    }
    const known = new Set(
      [...holders.candidate, ...examples].flatMap(({ fields = {} }) => Object.keys(fields)),
    );
    throw new InputError(
      `model.fields: no training example or candidate has the field ${quote(name)}.` +
        (didYouMean(name, known) || ` They have ${[...known, WORDS].map((one) => quote(one)).join(", ")}.`),
    );
  });
}

/** `base` followed by the features of `fields`. A value that is missing counts as the mean, or as no category. */
export function withFields(base: Features, fields: readonly FieldSpec[]): Features {
  if (fields.length === 0) return base;
  const { scalars, vector, links } = base.sizes;
  return {
    sizes: {
      scalars: scalars + sum(fields.map((field) => "categories" in field ? field.categories.length + 1 : 1)),
      links: links + 3 * fields.filter(({ of }) => of === "candidate").length,
      vector,
    },
    of(example) {
      const pool = base.of(example);
      const added = fields.map((field) => featuresOf(field, example));
      const linking = added.filter((_, index) => fields[index].of === "candidate");
      return {
        candidates: pool.candidates.map((candidate, index) => ({
          ...candidate,
          scalars: Array.from(candidate.scalars).concat(...added.map(({ scalars }) => scalars(index))),
        })),
        links(picked): number[][] {
          const rows = pool.links(picked);
          for (const { link } of linking) link(picked, rows);
          return rows;
        },
      };
    },
  };
}

function featuresOf(field: FieldSpec, example: Example): FieldFeatures {
  const values = example.candidates.map((one) => fieldOf(field.of === "example" ? example : one, field.name));
  return "categories" in field ? categoryFeatures(values, field.categories) : quantityFeatures(values, field);
}

/** Its links let the pointer keep to a budget: the picks' total, that total with the candidate, and its gap to their mean. */
function quantityFeatures(
  values: readonly unknown[],
  { mean, deviation }: { mean: number; deviation: number },
): FieldFeatures {
  const [least, most] = [-1, 1].map((sign) => mean + sign * MAX_DEVIATIONS * deviation);
  const amounts = values.map((value) =>
    typeof value === "number" ? Math.min(most, Math.max(least, value)) : mean
  );
  const unit = Math.abs(mean) + deviation;
  return {
    scalars: (candidate) => [(amounts[candidate] - mean) / deviation],
    link(picked, rows): void {
      const total = sum(picked.map((pick) => amounts[pick]));
      const average = picked.length === 0 ? mean : total / picked.length;
      rows.forEach((row, index) =>
        row.push(total / unit, (total + amounts[index]) / unit, Math.abs(amounts[index] - average) / unit)
      );
    },
  };
}

/** Its links let the pointer seek variety: how many categories the picks cover, and how many a candidate would add. */
function categoryFeatures(values: readonly unknown[], categories: readonly string[]): FieldFeatures {
  const lists = values.map(categoriesIn);
  const multiHot = (list: readonly string[]): number[] => categories.map((one) => Number(list.includes(one)));
  return {
    scalars: (index) => [...multiHot(lists[index]), Math.log1p(lists[index].length)],
    link(picked, rows): void {
      const covered = new Set<string>();
      for (const pick of picked) for (const one of lists[pick]) covered.add(one);
      const variety = Math.log1p(covered.size);
      rows.forEach((row, index) => {
        let added = 0;
        for (const one of lists[index]) if (!covered.has(one)) added++;
        row.push(variety, Math.min(added, MAX_DEVIATIONS), added / (lists[index].length || 1));
      });
    },
  };
}

function summarize(
  values: readonly unknown[],
): { mean: number; deviation: number } | { categories: string[] } {
  if (values.every((value): value is number => typeof value === "number")) {
    const centre = mean(values);
    return { mean: centre, deviation: Math.sqrt(mean(values.map((value) => (value - centre) ** 2))) || 1 };
  }
  const groups = [...Map.groupBy(values.flatMap(categoriesIn), (category) => category)];
  groups.sort(([, a], [, b]) => b.length - a.length);
  return { categories: groups.slice(0, MAX_CATEGORIES).map(([category]) => category) };
}
