/** Which kind of policy a config is for, and whether its keys suit that kind. */
import { isDeepStrictEqual } from "node:util";
import { InputError } from "../base/errors.ts";
import { didYouMean } from "../base/suggest.ts";
import { quote } from "../base/text.ts";
import { type Config, configSchema } from "../configs/config.ts";
import { checkKeys, type Rule } from "../configs/problems.ts";
import { type ConfigSource, isTable, overlay, type Table, valueAt } from "../configs/table.ts";
import type { Task } from "../ranking/example.ts";
import { objectiveIn } from "../configs/objective.ts";
import type { DataFacts, PolicyKind } from "./kind.ts";
import { kindFor, KINDS } from "./kinds.ts";

const DEFAULTS = configSchema.parse({});

/** The defaults of a kind under the keys `given`. For any kind, a user's own objective chooses the weights. */
export function defaultsOf(kind: PolicyKind, given: Table, data?: DataFacts): Table {
  const objective = objectiveIn(given);
  return overlay(
    kind.defaults(given, data),
    objective ? { validation: { metric: objective === "module" ? "auto" : "slate_reward" } } : {},
    objective === "reader" ? { reward: { passage_cost: 0.02 } } : {},
  );
}

/**
 * The kind that `model.policy` names. If it names none, or one without a base, then `model.path` or `model.encoder` decides.
 * @throws InputError if there is no such kind.
 */
export function chooseKind(
  { table, placeOf }: ConfigSource,
  task?: Task,
  fallback: string = DEFAULTS.model.policy,
): PolicyKind {
  const given = valueAt(table, "model.policy");
  const named = kindFor(String(given ?? fallback), task);
  if (!named) {
    const known = [...new Set(KINDS.map(({ policy }) => policy))];
    throw new InputError(
      `${placeOf("model.policy")}: model.policy must be one of ${
        known.map((one) => quote(one)).join(", ")
      }, ` +
        `not ${quote(String(given))}.${didYouMean(String(given), known)}`,
    );
  }
  const implied = KINDS.findLast(({ base }) => base && valueAt(table, `model.${base.key}`) !== undefined);
  return implied && !(given && named.base) ? kindFor(implied.policy, task) : named;
}

/** The keys of `source` over `defaults`. @throws InputError with a line for each problem. */
export function checkConfig(
  source: ConfigSource,
  kind: PolicyKind = chooseKind(source),
  defaults: Table = defaultsOf(kind, source.table),
): Config {
  const { model = {} } = source.table;
  const table = overlay(
    defaults,
    source.table,
    isTable(model) ? { model: { policy: kind.policy } } : {},
  );
  return checkKeys(
    { ...source, table },
    (
      config,
    ) => [
      ...foreignKeys(config, kind),
      ...sharedRules(config),
      ...readerRules(config),
      ...kind.rules?.(config) ?? [],
    ],
  );
}

/** As {@link checkConfig}, for keys that are already a value. It reads no file. */
export function parseConfig(table: Table): Config {
  return checkConfig({ table, placeOf: () => "config" });
}

function foreignKeys(config: Config, kind: PolicyKind): Rule[] {
  const foreign = KINDS.flatMap((owner) => owner.keys.map((entry) => ({ owner, entry })));
  return foreign.filter(({ entry }, at) =>
    !kind.keys.includes(entry) && foreign.findIndex((one) => one.entry === entry) === at
  )
    .map(({ owner, entry }) => {
      const [key, only] = entry.split("=");
      const value = valueAt(config, key);
      const isSet = only ? String(value) === only : !isDeepStrictEqual(value, valueAt(DEFAULTS, key));
      const choice = owner.base && !owner.task
        ? `model.${owner.base.key}`
        : `model.policy = "${owner.policy}"`;
      const choose = owner.policy === kind.policy ? "" : `, or set ${choice}`;
      const shown = only ? `= ${JSON.stringify(value)} ` : "";
      return [
        isSet,
        key,
        `${shown}is for ${owner.title}, but this config trains ${kind.title}. Remove it${choose}.`,
      ];
    });
}

function readerRules({ reward, prompt }: Config): Rule[] {
  const { reader_url: url, reader_prompt, module } = reward;
  if (url === undefined) {
    return Object.entries(reward).filter(([key]) => /^(reader_|passage_cost)/.test(key)).map((
      [key, value],
    ) => [
      value !== valueAt(DEFAULTS, `reward.${key}`),
      `reward.${key}`,
      "is for a reader. Set reward.reader_url, or remove it.",
    ]);
  }
  const { username, password } = new URL(url);
  return [
    [
      Boolean(username || password),
      "reward.reader_url",
      "is stored, so it may hold no password. Set OPENAI_API_KEY.",
    ],
    [module !== undefined, "reward.reader_url", "and reward.module would both reward the slate. Remove one."],
    [
      prompt.format.startsWith("rank"),
      "reward.reader_url",
      `rewards a slate, which the format "${prompt.format}" lacks.`,
    ],
    [
      !reader_prompt.includes("{passages}") || !reader_prompt.includes("{question}"),
      "reward.reader_prompt",
      "must hold {passages} and {question}.",
    ],
  ];
}

function sharedRules({ model, prompt, train }: Config): Rule[] {
  return [
    [
      model.download && (model.path ?? model.encoder) === undefined,
      "model.download",
      "has nothing to download. Set model.path or model.encoder to a hub id.",
    ],
    [
      prompt.format.startsWith("rank") && train.lambda === 0 && train.steps !== 0,
      "train.lambda",
      `= 0 leaves nothing to learn when prompt.format is "${prompt.format}". Set it above 0.`,
    ],
  ];
}
