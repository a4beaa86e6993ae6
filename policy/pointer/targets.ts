/** The pointer's supervised targets for one example. */
import { range } from "../../base/lists.ts";
import type { Random } from "../../base/random.ts";
import type { Config } from "../../configs/config.ts";
import type { Example } from "../../ranking/example.ts";
import { BLOCKS } from "../../ranking/names.ts";
import { slateMeasure } from "../../ranking/rewards.ts";
import { warmStartTarget } from "../../ranking/targets.ts";
import { optionsOf, type State } from "./batch.ts";
import type { PoolFeatures } from "./features.ts";
import { type Decision, PointerGrammar, STOP } from "./grammar.ts";
import type { Label, TrainingPool } from "./teacher_forcing.ts";
import { HEADS } from "./weights.ts";

/** The paper's slates never stop early. This much label smoothing goes to stopping, or RL would never try it. */
const STOP_SMOOTHING = 0.02;

/** How many states of a filled slate are trained on besides the first. They are similar, so a sample is enough. */
const LATER_STATES = 2;

/** A decision, and the tokens that are right there, if any. They share the target equally. */
type LabelledDecision = readonly [Decision, right: readonly number[]];

/** Pretraining: each candidate's relevance by itself, before any pick and so without links. */
export function pointwiseTargets(example: Example, features: PoolFeatures, weight: number): TrainingPool {
  return { features, choices: [], terms: {}, labels: labelsAt([], gradesOf(example), weight) };
}

/** The warm start. The relevance head goes on learning beside the choices, now with links. */
export function warmStartTargets(
  example: Example,
  features: PoolFeatures,
  config: Config,
  random: Random,
  weight: number,
): TrainingPool {
  const grammar = new PointerGrammar(example, config, config.prompt.format);
  const grades = gradesOf(example);
  const isPadded = config.warm_start.target === "paper";
  const stops = config.prompt.format !== "rank-only" && slateMeasure(example, config.reward) === "f1";
  const byPrior = range(grades.length).sort((a, b) =>
    features.candidates[b].prior - features.candidates[a].prior
  );
  const labelled = isPadded
    ? paperCompletion(grammar, example, config, random)
    : stops
    ? relevantSet(grammar, grades, byPrior, random)
    : likelySlate(grammar, grades, byPrior, random);
  const states = labelled.filter(([{ ranked }]) => !ranked).map(([{ picked }]) => picked);
  const taught = labelled.filter(([, right]) => right.length > 0);
  return {
    features,
    choices: taught.map(([decision, right]) => ({
      options: optionsOf(decision),
      targets: decision.allowed.map((token) =>
        right.includes(token) ? 1 / right.length : isPadded && token === STOP ? STOP_SMOOTHING : 0
      ),
    })),
    terms: { weight: taught.map(() => weight / labelled.length) },
    labels: states.flatMap((state) => labelsAt(state, grades, weight / states.length)),
  };
}

/** The paper's padded slate and its ranking, token by token. */
function paperCompletion(
  grammar: PointerGrammar,
  example: Example,
  config: Config,
  random: Random,
): LabelledDecision[] {
  const target = warmStartTarget(example, config, random);
  const positions = new Map(example.candidates.map(({ id }, index) => [id, index]));
  const tokens = BLOCKS[config.prompt.format].flatMap((phase) =>
    target[phase].map((id) => positions.get(id)!)
  );
  const labelled: LabelledDecision[] = [];
  for (let decision: Decision | undefined = grammar.start; decision;) {
    const token: number = tokens[labelled.length] ?? decision.allowed[0];
    labelled.push([decision, [token]]);
    decision = grammar.next(decision, token);
  }
  return labelled;
}

/**
 * The relevant set in any order: whichever of it has been picked, all the rest are right, and then the slate stops.
 * The ranking is taught only where grades differ.
 */
function relevantSet(
  grammar: PointerGrammar,
  grades: readonly number[],
  byPrior: readonly number[],
  random: Random,
): LabelledDecision[] {
  const labelled: LabelledDecision[] = [];
  for (let decision: Decision | undefined = grammar.start; decision;) {
    const right = rightAt(decision, grades);
    if (right.length === 0) break;
    // Where limits rule out all that is relevant, an empty slate earns no more than a guess.
    if (decision === grammar.start && right[0] === STOP && grades.some(Boolean)) return [[decision, []]];
    if (!decision.ranked || right.length < decision.allowed.length) labelled.push([decision, right]);
    decision = grammar.next(decision, right[random.below(right.length)]);
  }
  // The pointer must also recover from a wrong pick, and the likeliest one is the candidate with the highest prior.
  const { start } = grammar;
  const favourite = likeliestAt(start, byPrior);
  const afterMistake = grades[favourite] === 0 ? grammar.next(start, favourite) : undefined;
  return afterMistake && !afterMistake.ranked
    ? [...labelled, [afterMistake, rightAt(afterMistake, grades)]]
    : labelled;
}

/**
 * Under a recall reward an extra pick costs nothing, so the slate is filled, mostly with wrong picks. The states here
 * follow the prior's order, right or wrong. The targets are the relevant items that are left, and never the stop.
 */
function likelySlate(
  grammar: PointerGrammar,
  grades: readonly number[],
  byPrior: readonly number[],
  random: Random,
): LabelledDecision[] {
  const decisions: Decision[] = [];
  for (let decision: Decision | undefined = grammar.start; decision && !decision.ranked;) {
    decisions.push(decision);
    decision = grammar.next(decision, likeliestAt(decision, byPrior));
  }
  const [first, ...later] = decisions;
  return [first, ...random.sample(later, LATER_STATES)]
    .map((decision) => [decision, decision.allowed.filter((token) => grades[token] > 0)]);
}

function likeliestAt({ allowed }: Decision, byPrior: readonly number[]): number {
  return byPrior.find((token) => allowed.includes(token)) ?? STOP;
}

function rightAt({ allowed, ranked }: Decision, grades: readonly number[]): number[] {
  const best = Math.max(...allowed.map((token) => grades[token] ?? 0));
  if (best === 0) return allowed.filter((token) => token === STOP);
  return allowed.filter((token) => ranked ? grades[token] === best : grades[token] > 0);
}

function labelsAt(state: State, grades: readonly number[], weight: number): Label[] {
  return range(grades.length).filter((token) => !state.includes(token)).map((token) => ({
    option: { state, token, head: HEADS.relevance, bias: 0 },
    isRelevant: grades[token] > 0,
    weight,
  }));
}

function gradesOf({ candidates, relevant }: Example): number[] {
  return candidates.map(({ id }) => relevant.get(id) ?? 0);
}
