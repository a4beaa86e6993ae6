import { InputError } from "../../base/errors.ts";
import type { Config } from "../../configs/config.ts";
import { RANK_PHASE, SLATE_PHASE } from "../../ranking/answer.ts";
import type { Example } from "../../ranking/example.ts";
import { BLOCKS, type Phase, writeCompletion } from "../../ranking/names.ts";
import type { Codec, Grammar, GrammarState, OpenBlock, Target } from "../codec.ts";
import type { Prompt, Reading } from "../group.ts";
import { type Catalogue, END, FIRST_ITEM, OPEN_RANK, OPEN_SLATE, START } from "./catalogue.ts";

const OPENS = { slate: OPEN_SLATE, rank: OPEN_RANK } as const;
const PHASE_BITS = { slate: SLATE_PHASE, rank: RANK_PHASE } as const;

const OVER: GrammarState = { allowed: [], next: () => OVER };

/**
 * The item model's language. A prompt is the history and the token that opens the first block; the pool is not in
 * it, since the grammar carries it. Each block is its items, then the token that opens the next block or ends all.
 */
export class ItemCodec implements Codec {
  readonly stopTokens = new Set([END]);
  readonly #blocks: readonly Phase[];
  readonly #pools = new WeakMap<Example, number[]>();

  constructor(private readonly catalogue: Catalogue, private readonly config: Config) {
    this.#blocks = BLOCKS[config.prompt.format];
  }

  check(example: Example): void {
    if (example.task !== "recommendation") {
      throw new InputError(
        `Example ${JSON.stringify(example.id)} has a query, but the item model reads only histories. ` +
          "Set model.encoder to a text encoder, or model.path to a language model.",
      );
    }
  }

  prompt(example: Example): Prompt {
    this.check(example);
    const { tokens, shortened } = this.catalogue.history(example);
    return { tokens: Int32Array.of(START, ...tokens, OPENS[this.#blocks[0]]), shortened };
  }

  grammar(example: Example): Grammar {
    const pool = this.#pool(example);
    const closers = this.#blocks.map((_, block) => this.#closer(block));
    return { alphabet: [...pool, ...closers], start: this.#state(0, pool, []) };
  }

  read(example: Example, tokens: Int32Array): Reading {
    const pool = this.#pool(example);
    const target: Record<Phase, string[]> = { slate: [], rank: [] };
    const phases = new Uint8Array(tokens.length);
    let block = 0;
    tokens.forEach((token, position) => {
      if (token < FIRST_ITEM) return void block++;
      target[this.#blocks[block]].push(example.candidates[pool.indexOf(token)].id);
      phases[position] = PHASE_BITS[this.#blocks[block]];
    });
    const entries = this.#blocks.map((
      phase,
    ) => [phase, target[phase].map((name) => ({ name, inPool: true }))]);
    const text = writeCompletion(example, target, this.config.prompt.format);
    return { text, answer: Object.fromEntries(entries), phases };
  }

  write(example: Example, target: Target): Int32Array {
    return Int32Array.from(
      this.#blocks.flatMap((
        phase,
        block,
      ) => [...this.#tokensOf(example, target[phase]), this.#closer(block)]),
    );
  }

  openBlock(example: Example, written: readonly string[]): OpenBlock {
    const names = this.#pool(example).map((token) => [token]);
    return { tokens: this.#tokensOf(example, written), names, nameEnds: [] };
  }

  #tokensOf(example: Example, ids: readonly string[]): number[] {
    const pool = this.#pool(example);
    return ids.map((id) => pool[example.candidates.findIndex((candidate) => candidate.id === id)]);
  }

  #pool(example: Example): number[] {
    return this.#pools.getOrInsertComputed(example, () => this.catalogue.pool(example));
  }

  #closer(block: number): number {
    return block + 1 < this.#blocks.length ? OPENS[this.#blocks[block + 1]] : END;
  }

  /** Within a block that has `written` so far and may still name `open`. The next block chooses from `written`. */
  #state(block: number, open: readonly number[], written: readonly number[]): GrammarState {
    if (block === this.#blocks.length) return OVER;
    const closer = this.#closer(block);
    const hasRoom = written.length < this.config.reward[`${this.#blocks[block]}_cap`];
    return {
      allowed: written.length === 0 ? open : hasRoom ? [...open, closer] : [closer],
      next: (token) =>
        token === closer
          ? this.#state(block + 1, written, [])
          : this.#state(block, open.filter((other) => other !== token), [...written, token]),
    };
  }
}
