import { InputError } from "../base/errors.ts";
import type { TextOptions } from "../base/text.ts";
import type { Config } from "../configs/config.ts";
import { parseExample } from "../data/examples.ts";
import { fieldsOf, readRecords } from "../data/records.ts";
import { parseCompletion } from "../ranking/parse.ts";
import { type GroupScore, openGroupScorer } from "../ranking/score.ts";

/** Scores each example of a file whose examples also have `"completions"`, as training would under `config`. */
export async function* scoreFile(
  path: string,
  config: Config,
  options: TextOptions = {},
): AsyncGenerator<GroupScore & { id: string }> {
  const score = await openGroupScorer(config);
  let empty = true;
  for await (const { value, place } of readRecords(path, options)) {
    const example = parseExample(value, place);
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
    empty = false;
    yield { id: example.id, ...await score({ example, completions }) };
  }
  if (empty) throw new InputError(`${path}: there are no examples. Write one JSON object a line.`);
}
