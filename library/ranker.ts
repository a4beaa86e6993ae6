/** Ranking as mod.ts offers it: plain objects go in, and are checked here. */
import { z } from "zod";
import { InputError } from "../base/errors.ts";
import { pathOf } from "../base/files.ts";
import { type BackendName, compute, type Device, device, type Precision } from "../configs/schema/compute.ts";
import type { Limits } from "../configs/schema/limits.ts";
import type { WhereValue } from "../ranking/example.ts";
import type { Ranked } from "../serving/answer.ts";
import { parseCount, parseRequest } from "../serving/request.ts";
import { RankerThread } from "../serving/thread.ts";

/** An item's name or id, or a candidate that has a title or a text to read. */
export type Candidate = string | number | {
  readonly id: string | number;
  readonly title?: string;
  readonly text?: string;
  /** Extra fields, for a model that was trained with `model.fields`, and for `where` and `limits`. */
  // deno-lint-ignore no-explicit-any -- with `unknown`, a value whose type is an interface would not be accepted
  readonly [field: string]: any;
};

/** What any example may have. */
interface Constraints {
  readonly id?: string | number;
  /** Items that are never to be offered. */
  readonly exclude?: readonly (string | number)[];
  /** Only the items whose fields have these values, or one of a list of them, may be offered. */
  readonly where?: Readonly<Record<string, WhereValue | readonly WhereValue[]>>;
  readonly limits?: Partial<Limits>;
}

/** As a line of an examples file: a history, oldest first, or a query, and the pool to choose from. */
export type Example =
  & Constraints
  & { readonly candidates: readonly Candidate[] }
  & ({ readonly history: readonly Candidate[] } | { readonly query: string });

/** A history without a pool, for a model that retrieves from its whole catalogue. */
interface CatalogueRequest extends Constraints {
  readonly history: readonly (string | number)[];
}

export interface RankerOptions {
  /** Default: "cpu". */
  readonly backend?: BackendName;
  /** Default: GPU 0 on a GPU back end. */
  readonly device?: Device;
  /** How many threads compute on the CPU. Default: one a core. */
  readonly threads?: number;
  /** "bfloat16" needs a processor with AVX512-BF16. Default: "float32". */
  readonly precision?: Precision;
}

/** A trained model. Disposing it answers the calls that have been made, and frees the model. */
export interface Ranker extends AsyncDisposable {
  /**
   * Calls may overlap, and are then batched.
   * @param options.topK Gives a ranking of exactly this many, or of the whole pool if that is smaller, completed in
   * the model's order of preference. Default: the ranking as the model wrote it.
   * @throws InputError if the example is malformed, or the model cannot take it.
   */
  rank(
    example: Example | CatalogueRequest,
    options?: { readonly topK?: number; readonly signal?: AbortSignal },
  ): Promise<Ranked>;
}

/**
 * Opens a run's folder, its `model/`, or a Hugging Face folder, in a thread of its own.
 * @throws InputError if there is no model there, or the back end is missing.
 */
export async function loadRanker(dir: string | URL, options: RankerOptions = {}): Promise<Ranker> {
  const { data, error } = compute.extend({ device: device.optional() }).safeParse(options);
  if (error) throw new InputError(`loadRanker's options: ${z.prettifyError(error)}`);
  const thread = await RankerThread.load({ ...data, dir: pathOf(dir) });
  return {
    rank: async (example, { topK, signal } = {}) => {
      const request = parseRequest(example, thread.info, "example");
      return await thread.rank(
        { ...request, topK: parseCount(topK, 'rank: "topK"') ?? request.topK },
        signal,
      );
    },
    [Symbol.asyncDispose]: () => thread[Symbol.asyncDispose](),
  };
}
