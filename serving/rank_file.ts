import { quote } from "../base/text.ts";
import type { BackendOptions } from "../compute/open.ts";
import { streamExamples } from "../data/examples.ts";
import { checkRetrieves, withoutPool } from "../policy/pointer/recommender/examples.ts";
import type { Ranked } from "./answer.ts";
import { LocalRanker } from "./ranker.ts";
import { checkSpelling, OPTIONAL_KEYS, type RankRequest } from "./request.ts";

/** Examples in memory at once. */
const BATCH = 128;

export interface RankFileOptions extends BackendOptions {
  readonly encoding?: string;
  readonly top?: number;
  readonly catalogue?: boolean;
}

/** Ranks a file's examples in order, as a stream. They need no `relevant`. */
export async function* rankFile(
  model: string,
  path: string,
  options: RankFileOptions,
): AsyncIterable<Ranked> {
  await using ranker = await LocalRanker.load(model, options);
  const batch: RankRequest[] = [];
  const { retrieves, fields } = ranker.info;
  if (options.catalogue) checkRetrieves(retrieves);
  const examples = streamExamples(path, { encoding: options.encoding, labelled: false, pooled: !retrieves });
  for await (const read of examples) {
    const unread = Object.keys(read.fields ?? {}).filter((key) => !fields.includes(key));
    checkSpelling(unread, OPTIONAL_KEYS, `${path}: example ${quote(read.id)}`);
    const example = options.catalogue ? withoutPool(read) : read;
    if (batch.push({ example, topK: options.top }) === BATCH) yield* await ranker.rank(batch.splice(0));
  }
  yield* await ranker.rank(batch);
}
