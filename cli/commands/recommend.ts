import { type Command, InvalidArgumentError, Option } from "commander";
import { existsSync, realpathSync, statSync } from "node:fs";
import { mkdir } from "node:fs/promises";
import { dirname } from "node:path";
import { interruption } from "../../base/abort.ts";
import { InputError, messageOf } from "../../base/errors.ts";
import { writeAtomically } from "../../base/files.ts";
import { printable, quote } from "../../base/text.ts";
import type { BackendOptions } from "../../compute/open.ts";
import { type Limits, limits as limitsSchema } from "../../configs/schema/limits.ts";
import { formatCount, formatSummary } from "../../data/summary.ts";
import type { LogFlags } from "../../data/user_log.ts";
import { readModelLog } from "../../policy/pointer/recommender/model_log.ts";
import { MAX_POOL_SIZE, type Where } from "../../ranking/example.ts";
import { readItemList, recommend, type Recommended } from "../../serving/recommend.ts";
import { encoderFor } from "../../serving/recommendation_file.ts";
import { backendOption, deviceOption, logFlagsIn, logOptions, repeatable, wholeNumber } from "../options.ts";
import { progressPrinter } from "../progress.ts";

interface Options extends BackendOptions, Omit<LogFlags, "where"> {
  readonly model: string;
  readonly out: string;
  readonly top: number;
  readonly where?: Where;
  readonly limit?: Limits;
  readonly exclude?: string;
  readonly onlyNew?: boolean;
  readonly logWhere?: string[];
}

export function define(command: Command): void {
  command
    .argument("<log>", "the log that the model learned from, or a later export of it")
    .requiredOption("--model <dir>", "a run's model folder, or one from `update`")
    .requiredOption("--out <file>", "a .csv or .parquet file of user, rank, item and score; it is replaced")
    .option("--top <k>", `items for each user, up to ${MAX_POOL_SIZE}`, wholeNumber, 10)
    .option("--where <FIELD=A,B>", "offer only items with one of these values; may be repeated", addFilter)
    .option("--limit <KIND.FIELD=N>", "such as each.category=2 or total.price=50; may be repeated", addLimit)
    .option("--exclude <file>", "items never to offer: an id on each line, or in the first column")
    .option("--only-new", "offer each user only what they have never bought")
    .addOption(backendOption())
    .addOption(deviceOption())
    .addOption(
      new Option("--threads <n>", "threads on the cpu back end (default: one a core)").argParser(wholeNumber),
    )
    .optionsGroup("The log, where it differs from the one that was prepared:")
    .addOption(repeatable("--log-where <COLUMN=A,B>", "keep only these rows, as `prepare --where` does"));
  logOptions(command).action(run);
}

async function run(path: string, options: Options): Promise<void> {
  const { out, top, exclude } = options;
  const encode = encoderFor(out);
  if (top > MAX_POOL_SIZE) throw new InputError(`--top ${top} is over the limit of ${MAX_POOL_SIZE}.`);
  await checkOutput(out, [path, options.items, exclude]);
  const flags = logFlagsIn({ ...options, where: options.logWhere });
  const source = await readModelLog(options.model, path, flags).catch((error) => {
    throw error instanceof InputError ? new InputError(withOwnFlag(error.message)) : error;
  });
  const { catalogue, log } = source;
  console.error(withOwnFlag(formatSummary(log.summary)));
  const note = (count: number, text: string): unknown =>
    count > 0 && console.error(printable(`note     ${text}: ${formatCount(count)}`));
  note(
    log.items.filter(({ id }) => catalogue.rowOf(id) === undefined).length,
    "items that the model does not know, and offers only after `update`",
  );
  const listed = exclude === undefined ? undefined : await readItemList(exclude, source, options);
  if (listed) {
    note(
      listed.unknown.length,
      `lines of ${exclude} that name no item (first ${quote(listed.unknown[0] ?? "")})`,
    );
  }

  using interrupt = interruption();
  const show = progressPrinter("users");
  const counts = { users: 0, short: 0 };
  const settings = { ...options, limits: options.limit, withheld: listed?.ids, signal: interrupt.signal };
  async function* counted(): AsyncGenerator<Recommended> {
    for await (const user of recommend(source, settings)) {
      if (user.items.length < top) counts.short++;
      show(++counts.users, log.users.length);
      yield user;
    }
  }
  await writeAtomically(out, encode(counted()));
  note(counts.short, `users with fewer than ${top} items, since no more were allowed`);
  console.log(printable(`wrote    the top ${top} of ${formatCount(counts.users)} users to ${out}`));
}

/** Here `--where` filters items, so the import's advice must name the other flag. */
function withOwnFlag(text: string): string {
  return text.replaceAll("--where", "--log-where");
}

async function checkOutput(out: string, inputs: readonly (string | undefined)[]): Promise<void> {
  await mkdir(dirname(out), { recursive: true }).catch((error) => {
    throw new InputError(`--out ${out} cannot be written (${messageOf(error)}). Name another file.`);
  });
  if (!existsSync(out)) return;
  const isInput = inputs.some((path) => path && existsSync(path) && realpathSync(path) === realpathSync(out));
  if (!isInput && statSync(out).isFile()) return;
  throw new InputError(`--out ${out} is ${isInput ? "one of the inputs" : "not a file"}. Name another file.`);
}

function addFilter(text: string, earlier: Where = {}): Where {
  const [, field, values] = /^([^=]+)=(.+)$/s.exec(text) ?? [];
  if (!field) {
    throw new InvalidArgumentError("Write FIELD=VALUE, such as in_stock=true or category=bags,hats.");
  }
  const before = Object.hasOwn(earlier, field) ? earlier[field] : [];
  // A value may itself hold a comma.
  return { ...earlier, [field]: [...before, values, ...values.split(",").map((value) => value.trim())] };
}

function addLimit(text: string, earlier: Limits = { total: {}, each: {} }): Limits {
  const [, kind, field, most] = /^(?:limits\.)?(total|each)\.([^=]+)=(.+)$/.exec(text) ?? [];
  const table = kind === "total" || kind === "each"
    ? { [kind]: { ...earlier[kind], [field]: Number(most) } }
    : undefined;
  const limits = table && limitsSchema.safeParse({ ...earlier, ...table }).data;
  if (limits) return limits;
  throw new InvalidArgumentError("Write each.FIELD=COUNT, such as each.category=2, or total.FIELD=SUM.");
}
