import type { z } from "zod";
import { didYouMean } from "../base/suggest.ts";
import type { Config } from "./config.ts";
import { describeValues, KEYS } from "./keys.ts";
import { isTable, valueAt } from "./table.ts";

/** What is wrong with a config, and the key to blame. */
export interface Problem {
  readonly key: string;
  readonly message: string;
}

/** Suggests the same name in another table first: a key under the wrong header is the commonest slip. */
export function unknownKey(key: string): Problem {
  const keys = [...KEYS.keys()];
  const tables = keys.map((known) => known.split(".")[0]);
  const name = key.split(".").at(-1);
  const moved = keys.filter((known) => known.split(".").at(-1) === name).map((known) => `"${known}"`);
  const hint = moved.length > 0
    ? ` Did you mean ${moved.join(" or ")}?`
    : didYouMean(key, [...keys, ...tables]);
  return { key, message: `unknown key ${show(key)}.${hint || " docs/configuration.md lists the keys."}` };
}

function show(value: unknown): string {
  if (isTable(value)) return "a table";
  const text = typeof value === "object" || typeof value === "string" ? JSON.stringify(value) : String(value);
  return text.length > 60 ? `${text.slice(0, 60)}…` : text;
}

/** The schema's complaint about `table`, in the words of a config file. */
export function explain(issue: z.core.$ZodIssue, table: unknown): Problem[] {
  const path = issue.path.filter((part) => typeof part === "string");
  if (issue.code === "unrecognized_keys") {
    return issue.keys.map((name) => unknownKey([...path, name].join(".")));
  }
  const key = path.join(".");
  if (issue.code === "invalid_key") return [unknownKey(key)];
  if (issue.code === "custom" || issue.code === "invalid_format") {
    return [{
      key,
      message: `${key}${/^[A-Z]/.test(issue.message) ? ":" : ""} ${issue.message}`.replace(/\.?$/, "."),
    }];
  }
  const schema = KEYS.get(key);
  const value = valueAt(table, key);
  const wanted = schema ? describeValues(schema) : `a table, as in [${key}]`;
  const hint = typeof value === "string" && schema?.enum ? didYouMean(value, schema.enum.map(String)) : "";
  return [{ key, message: `${key} must be ${wanted}, not ${show(value)}.${hint}` }];
}

type Rule = [broken: boolean, key: string, cause: string];

/** Keys that are each valid but cannot hold together. */
export function conflicts(config: Config): Problem[] {
  const { model, rollout, lora, pretrain, warm_start, train, prompt } = config;
  const [item, language, pointer] = ["item", "language", "pointer"].map((kind) => model.policy === kind);
  const distilled = warm_start.target === "scorer";
  const isTaught = warm_start.target === "teacher";
  const rules: Rule[] = [
    [language && model.path === undefined, "model.policy", `= "language" needs a model. Set model.path.`],
    [
      !language && model.path !== undefined,
      "model.path",
      `is for model.policy = "language". Remove one of them.`,
    ],
    [
      !pointer && model.encoder !== undefined,
      "model.encoder",
      "is for the pointer policy. Remove it, or remove model.path.",
    ],
    [!pointer && model.fields !== undefined, "model.fields", "is for the pointer policy. Remove it."],
    [!pointer && config.data.catalogue === true, "data.catalogue", "is for the pointer policy. Remove it."],
    [
      !language && !rollout.grammar,
      "rollout.grammar",
      `must be true for the ${item ? "item model" : "pointer policy"}. Remove it, or set model.path.`,
    ],
    [
      rollout.fill === true && !(language && rollout.grammar),
      "rollout.fill",
      "is for a language model under the grammar. Remove it, or set model.path and rollout.grammar.",
    ],
    [
      !language && lora.rank > 0,
      "lora.rank",
      "needs a pretrained model to adapt. Set it to 0, or set model.path.",
    ],
    [
      model.download && (model.path ?? model.encoder) === undefined,
      "model.download",
      "has nothing to download. Set model.path or model.encoder to a hub id.",
    ],
    [!item && distilled, "warm_start.target", `= "scorer" is for the item model only. Set it to "paper".`],
    [
      !language && prompt.names === "title",
      "prompt.names",
      "is for a language model. Remove it, or set model.path.",
    ],
    [
      !language && warm_start.max_tokens !== undefined,
      "warm_start.max_tokens",
      "is for a language model. Remove it.",
    ],
    [!language && isTaught, "warm_start.target", `= "teacher" is for a language model. Set model.path.`],
    [
      isTaught && !warm_start.teacher,
      "warm_start.target",
      `= "teacher" needs a model. Set warm_start.teacher.`,
    ],
    [
      !isTaught && !!warm_start.teacher,
      "warm_start.teacher",
      `is not used. Set warm_start.target to "teacher".`,
    ],
    [
      item && distilled && pretrain.steps === 0 && warm_start.steps !== 0,
      "warm_start.target",
      `= "scorer" learns from the pretrained scorer. Set pretrain.steps above 0.`,
    ],
    [
      prompt.format.startsWith("rank") && train.lambda === 0 && train.steps !== 0,
      "train.lambda",
      `= 0 leaves nothing to learn when prompt.format is "${prompt.format}". Set it above 0.`,
    ],
    ...(["recommendation", "evidence"] as const).flatMap((task) =>
      Object.entries(prompt[task] ?? {}).map(([format, template]): Rule => [
        !rollout.grammar && !template.includes("{candidates}"),
        `prompt.${task}.${format}`,
        "must hold {candidates}, unless rollout.grammar is true.",
      ])
    ),
  ];
  return rules.filter(([broken]) => broken).map(([, key, cause]) => ({ key, message: `${key} ${cause}` }));
}
