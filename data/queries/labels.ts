import { InputError } from "../../base/errors.ts";
import { MAX_GRADE } from "../examples.ts";
import type { PrepareSettings } from "../settings.ts";
import { filled, parseNumber } from "../tables/cells.ts";

/** The usual names of a column of labels, best first. */
export const LABELS = ("label labels relevance relevant isrelevant isselected grade rel judgment judgement " +
  "rating score").split(" ");

const YES = /^(true|yes|y|relevant|positive|pos)$/;
const NO = /^(false|no|n|(ir|(not|non)[ _-]?)relevant|negative|neg)$/;

/** No scale that people judge on has more positive grades. */
const MAX_LEVELS = 10;

/** Turns the labels of one source into grades, and checks that they say where relevance begins. */
export class Labels {
  readonly #named: ReadonlyMap<string, number>;
  /** The first few distinct positive grades. */
  readonly #levels = new Set<number>();
  #positives = 0;
  #negatives = 0;
  #fraction?: { readonly label: string; readonly place: string };

  constructor(private readonly settings: PrepareSettings) {
    this.#named = new Map(Object.entries(settings.grades ?? {}).map(([word, grade]) => [fold(word), grade]));
  }

  /** 0 if it is not relevant, `NaN` if it cannot be read, and nothing if the cell is empty. */
  gradeOf(cell: string | undefined, place: string): number | undefined {
    const label = filled(cell);
    const word = fold(cell ?? "");
    const named = this.#named.get(word);
    if (named === undefined && label === "") return undefined;
    const grade = named ?? (YES.test(word) ? 1 : NO.test(word) ? 0 : parseNumber(label));
    if (!(grade <= MAX_GRADE)) return NaN;
    if (grade <= 0 || grade < (this.settings.minGrade ?? 0)) {
      this.#negatives++;
      return 0;
    }
    this.#positives++;
    if (this.#levels.size <= MAX_LEVELS) this.#levels.add(grade);
    if (!Number.isInteger(2 * grade)) this.#fraction ??= { label, place };
    return grade;
  }

  /**
   * Anything above 0 is relevant, which would misread probabilities, percentages and stars in silence.
   * @param options.listsNegatives Whether the source is expected to. Qrels often list only what is relevant.
   */
  check(path: string, { listsNegatives }: { listsNegatives: boolean }): void {
    if (this.settings.minGrade !== undefined || this.settings.grades !== undefined) return;
    const isScale = this.#levels.size > MAX_LEVELS && this.#positives > this.#negatives;
    const isAllRelevant = listsNegatives && this.#levels.size > 1 && this.#negatives === 0;
    if (!this.#fraction && !isScale && !isAllRelevant) return;
    const what = this.#fraction
      ? `${this.#fraction.place}: the label ${this.#fraction.label} looks like a score, not a grade`
      : `${path}: the labels include ${[...this.#levels].sort((a, b) => a - b).join(", ")}`;
    const share = this.#negatives === 0 ? "every row" : "every row above 0";
    throw new InputError(
      `${what}, and ${share} would count as relevant. Say where relevance begins with --min-grade, ` +
        "such as 0.5 for probabilities or 4 for stars, or 0 if all above 0 are relevant.",
    );
  }
}

function fold(label: string): string {
  return label.normalize("NFKC").trim().toLowerCase().replace(/(?<=\p{L})\.$/u, "");
}
