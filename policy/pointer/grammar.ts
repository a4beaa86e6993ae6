/** The pointer's completions. A token is a position in the pool, or `STOP`. */
import { range } from "../../base/lists.ts";
import type { Config } from "../../configs/config.ts";
import type { Format } from "../../configs/schema/prompt.ts";
import { RANK_PHASE, SLATE_PHASE } from "../../ranking/answer.ts";
import type { Example } from "../../ranking/example.ts";
import { type Room, roomIn } from "../../ranking/limits.ts";
import { BLOCKS, type Phase, writeCompletion } from "../../ranking/names.ts";
import type { Reading } from "../group.ts";

/** Ends the slate. It is a choice like any other, so the slate's loss trains it. */
export const STOP = -1;

/** The point of a completion at which one token is chosen. */
export interface Decision {
  readonly phase: Phase;
  /** What the first block has picked so far, in order. */
  readonly picked: readonly number[];
  /** What `picked` was before each pick. */
  readonly earlier: readonly (readonly number[])[];
  /** In the second block, which ranks `picked`: what it has ranked so far. */
  readonly ranked?: readonly number[];
  readonly allowed: readonly number[];
}

/**
 * The first block picks from what the limits leave of the pool. A slate may stop after its first pick, or at once if
 * it may be empty or nothing fits. The second block ranks the slate. A ranking always runs to its cap, since one more
 * item never lowers NDCG.
 */
export class PointerGrammar {
  readonly start: Decision;
  readonly #blocks: readonly Phase[];
  readonly #room: Room;
  readonly #following = new Map<Decision, Map<number, Decision | undefined>>();

  constructor(
    private readonly example: Example,
    private readonly config: Pick<Config, "reward" | "limits" | "rollout">,
    private readonly format: Format,
  ) {
    this.#blocks = BLOCKS[format];
    this.#room = roomIn(example, config.limits);
    const open = range(example.candidates.length).filter(this.#room([]));
    const [phase] = this.#blocks;
    const mayStop = open.length === 0 || (phase === "slate" && config.rollout.empty_slates);
    this.start = { phase, picked: [], earlier: [], allowed: mayStop ? [...open, STOP] : open };
  }

  /** The decision that follows `token`, as the same object each time; `undefined` at the end of the completion. */
  next(decision: Decision, token: number): Decision | undefined {
    return this.#following.getOrInsertComputed(decision, () => new Map())
      .getOrInsertComputed(token, () => this.#after(decision, token));
  }

  /** The decision at which each of `tokens` was chosen. */
  decisions(tokens: Iterable<number>): Decision[] {
    let decision: Decision | undefined = this.start;
    return [...tokens].map((token) => {
      const chosenAt = decision;
      if (!chosenAt) throw new Error(`Token ${token} follows the end of the completion.`);
      decision = this.next(chosenAt, token);
      return chosenAt;
    });
  }

  read(tokens: Int32Array): Reading {
    const decisions = this.decisions(tokens);
    const named: Record<Phase, string[]> = { slate: [], rank: [] };
    tokens.forEach((token, position) => {
      if (token !== STOP) named[decisions[position].phase].push(this.example.candidates[token].id);
    });
    const blocks = this.#blocks.map((phase) => [phase, named[phase].map((name) => ({ name, inPool: true }))]);
    return {
      text: writeCompletion(this.example, named, this.format),
      answer: Object.fromEntries(blocks),
      phases: new Uint8Array(decisions.map(({ phase }) => phase === "slate" ? SLATE_PHASE : RANK_PHASE)),
    };
  }

  #after({ phase, picked, earlier, ranked, allowed }: Decision, token: number): Decision | undefined {
    if (!allowed.includes(token)) throw new Error(`The grammar does not allow token ${token} here.`);
    const written = token === STOP ? picked : [...ranked ?? picked, token];
    const others = allowed.filter((other) => other !== token && other !== STOP);
    const open = ranked ? others : others.filter(this.#room(written));
    const { slate_cap, rank_cap } = this.config.reward;
    const isOver = token === STOP || open.length === 0 ||
      written.length === (phase === "slate" ? slate_cap : rank_cap);
    if (ranked) return isOver ? undefined : { phase, picked, earlier, ranked: written, allowed: open };
    const states = [...earlier, picked];
    if (!isOver) {
      return { phase, picked: written, earlier: states, allowed: phase === "slate" ? [...open, STOP] : open };
    }
    if (written.length === 0) return undefined;
    return this.#blocks[1] &&
      { phase: this.#blocks[1], picked: written, earlier: states, ranked: [], allowed: written };
  }
}
