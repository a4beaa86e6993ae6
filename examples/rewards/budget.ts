/** A reward for evidence that fits a reader's budget of words. budget.toml trains on it. */

/** For an example without a `budget` of its own. */
const DEFAULT_BUDGET = 120;

interface Passage {
  readonly id: string;
  readonly title: string;
  readonly text: string;
}

interface Scored extends Passage {
  /** The warm start's log-odds that the passage is relevant. */
  readonly score: number;
}

interface Question {
  readonly candidates: readonly Passage[];
  readonly budget?: number;
}

/** The usual F1 within the budget, and nothing past it. */
export function slate(
  { example, slate, builtIn }: { example: Question; slate: readonly string[]; builtIn: number },
): number {
  const { candidates, budget = DEFAULT_BUDGET } = example;
  const used = candidates.filter(({ id }) => slate.includes(id)).reduce(
    (total, passage) => total + wordsIn(passage),
    0,
  );
  return used <= budget ? builtIn : 0;
}

/** What one would do without RL: take the best passages that still fit, down to one of several thresholds. */
export const heuristics = [-4, -3, -2, -1.5, -1, -0.5, 0, 0.5, 1, 2].map(
  (threshold) => (pool: readonly Scored[], { budget = DEFAULT_BUDGET }: Question): string[] => {
    const picked: string[] = [];
    let left = budget;
    for (const passage of pool) {
      if (wordsIn(passage) > left || (picked.length > 0 && passage.score < threshold)) continue;
      picked.push(passage.id);
      left -= wordsIn(passage);
    }
    return picked;
  },
);

function wordsIn({ title, text }: Passage): number {
  return `${title} ${text}`.match(/\S+/g)?.length ?? 0;
}
