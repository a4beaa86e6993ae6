import type { Command } from "commander";
import { ownCommand } from "../../base/command.ts";
import { printable } from "../../base/text.ts";
import { formatPrepared, prepare, type Prepared } from "../../data/prepare.ts";
import { RELEASES } from "../../data/published.ts";
import { EVIDENCE_KINDS, KINDS, type PrepareOptions } from "../../data/settings.ts";
import { logOptions, repeatable } from "../options.ts";

type Flags = PrepareOptions & { out: string; json?: boolean };

/** Text that is not a number is passed on, so that `prepare` can name the flag in its error. */
function number(text: string): number | string {
  return /^-?\d+([.,]\d{1,2})?$/.test(text.trim()) ? Number(text.replace(",", ".")) : text;
}

function grades(text: string): object | string {
  const pairs = text.split(",").map((pair) => /^(.*\S.*)=\s*(\d+(?:\.\d+)?)\s*$/.exec(pair));
  return pairs.every((pair) => pair !== null)
    ? Object.fromEntries(pairs.map(([, word, grade]) => [word, +grade]))
    : text;
}

function nextStep({ dir, labelled }: Prepared): string {
  const setting = `data.dir=${dir}`;
  const word = /^[\w=./:@+-]+$/.test(setting) ? setting : `'${setting.replaceAll("'", "'\\''")}'`;
  const reader = labelled ? "" : " --set reward.reader_url=URL --set reward.reader_model=NAME";
  return printable(
    `next     ${ownCommand()} cluster evidence --set ${word} --set model.download=true${reader}`,
  );
}

export function define(command: Command): void {
  command
    .argument("<kind>", KINDS.join(", "))
    .argument("<source>", "a file, a folder or a zip archive; with --download, the name of a release")
    .requiredOption("--out <dir>", "a new or empty folder")
    .option("--seed <n>", "seeds the samples and the pools (default: 0)", number)
    .option("--pool-size <n>", "candidates in a pool (default: 20; for mind, all that were shown)", number)
    .option(
      "--sizes <train,validation,test>",
      "examples to write; a smaller source is shared out in these proportions " +
        "(default: 10000,200,2000; with baskets 10000,1000,2000; for queries 8000,1000,2000; with --split last, 40000 and every user)",
      (text) => text.split(",").map(number),
    )
    .option("--all", "write every example, in the proportions of --sizes")
    .option("--json", "print the summary as JSON")
    .optionsGroup("Files:");
  logOptions(command)
    .optionsGroup("Logs:")
    .option(
      "--split <how>",
      "time cuts the whole log at two moments; last holds out each user's last two items (default: time)",
    )
    .option(
      "--basket <column>",
      "the column of orders or sessions, whose items are one target; `time` for rows of one moment; " +
        "`none` for single rows (default: a column of orders or invoices)",
    )
    .option("--user <column>", "the column of users, by name or by number from 1")
    .option("--item <column>", "the column of items")
    .option("--time <column>", "the column of times; `none` if the rows are in order, oldest first")
    .option("--title <column>", "the column of the items' titles; `none` to go by their ids")
    .option("--rating <column>", "the column of ratings")
    .option("--min-rating <x>", "leave out rows that are rated lower", number)
    .addOption(repeatable(
      "--where <COLUMN=A,B>",
      "keep only the rows with one of these values; COLUMN=any keeps the returns, cancellations or dislikes that it marks",
    ))
    .option(
      "--min-history <n>",
      "the fewest items in a history (default: 1; 3 for movielens and lastfm)",
      number,
    )
    .option(
      "--max-history <n>",
      "the most items in a history (default: 10; 50 with --split last or baskets, and for mind; " +
        "10000 where repeats count)",
      number,
    )
    .option(
      "--keep-repeats",
      "count a user's later interactions with an item (default: if they are 5% of the rows)",
    )
    .option("--no-keep-repeats", "count only the first")
    .option(
      "--keep-order",
      "keep the file's order among a user's rows of one moment, which are otherwise shuffled",
    )
    .optionsGroup("Questions:")
    .option("--passage-words <n>", "keep only this many words of each passage", number)
    .option(
      "--group-by <what>",
      "passage keeps questions with a relevant passage in common in one split; query does not " +
        "(default: passage, where it can)",
    )
    .optionsGroup("Queries (also --title):")
    .option("--query <column>", "the column of queries")
    .option("--passage <column>", "the column of passages")
    .option("--label <column>", "the column of labels; `none` if every row's passage is relevant")
    .option("--answer <column>", "the column of a question's gold answers")
    .option("--unlabelled", "read no labels: the passages that come with a query are just its pool")
    .option("--grades <word=grade,…>", "the grades of labels, such as Exact=2,Partial=1,Irrelevant=0", grades)
    .option("--min-grade <x>", "take lower grades as not relevant", number)
    .option("--corpus <file>", "the passages to search, by id")
    .option("--queries <file>", "the queries of a BEIR or TREC collection, by id")
    .option("--qrels <file>", "its labels")
    .option("--run <file>", "a TREC run whose top passages are the pools; `none` to search with BM25")
    .optionsGroup("Downloads:")
    .option("--download", `fetch the source, under its terms: ${[...RELEASES.keys()].join(", ")}`)
    .option("--mirror <url>", "fetch the release's files from this folder instead")
    .action(async (kind: string, source: string, { out, json, ...options }: Flags) => {
      const prepared = await prepare(kind, source, out, options);
      console.log(json ? JSON.stringify(prepared) : formatPrepared(prepared));
      if (!json && EVIDENCE_KINDS.some((known) => known === kind.toLowerCase())) {
        console.log(nextStep(prepared));
      }
    });
}
