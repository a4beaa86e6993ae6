import { InputError } from "../base/errors.ts";
import type { TextOptions } from "../base/text.ts";
import type { Config } from "../configs/config.ts";
import { labelsFor, parseExample } from "../data/examples.ts";
import { fieldsOf, readRecords } from "../data/records.ts";
import { parseCompletion } from "../ranking/parse.ts";
import type { GroupScore, WrittenGroup } from "../ranking/score.ts";
import type { ConnectionOptions } from "../rewards/connections.ts";
import { Rewards } from "../rewards/rewards.ts";

/** This many examples are scored together, so that a slow reward has calls to make side by side. */
const EXAMPLES_AT_ONCE = 128;

/** Scores each example of a file whose examples also have `"completions"`, as training would under `config`. */
export async function* scoreFile(
  path: string,
  config: Config,
  options: TextOptions & ConnectionOptions = {},
): AsyncGenerator<GroupScore & { id: string }> {
  await using rewards = await Rewards.open(config, options);
  const scoring: Promise<GroupScore & { id: string }>[] = [];
  let empty = true;
  try {
    for await (const group of readGroups(path, config, options)) {
      empty = false;
      const scored = rewards.score([group], "score").then(([score]) => ({ id: group.example.id, ...score }));
      // Its error is met when its turn comes.
      scored.catch(() => {});
      if (scoring.push(scored) === EXAMPLES_AT_ONCE) yield await scoring.shift()!;
    }
  } finally {
    // The lines before a bad one still get their scores.
    for (const scored of scoring) yield await scored;
  }
  if (empty) throw new InputError(`${path}: there are no examples. Write one JSON object a line.`);
}

async function* readGroups(path: string, config: Config, options: TextOptions): AsyncGenerator<WrittenGroup> {
  for await (const { value, place } of readRecords(path, options)) {
    const example = parseExample(value, place, { labelled: labelsFor(config.reward) });
    const texts = fieldsOf(value, place).get("completions");
    if (!Array.isArray(texts) || texts.length === 0 || texts.some((text) => typeof text !== "string")) {
      throw new InputError(
        `${place}: "completions" must be a list of texts, such as ["<SLATE>A, B</SLATE><RANK>B</RANK>"].`,
      );
    }
    const completions = texts.map((text: string) => ({
      text,
      answer: parseCompletion(text, example, config.prompt.format, { naming: config.prompt }).answer,
    }));
    yield { example, completions };
  }
}
