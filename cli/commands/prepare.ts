import type { Command } from "commander";
import { formatPrepared, prepare } from "../../data/prepare.ts";
import { RELEASES } from "../../data/published.ts";
import { KINDS, type PrepareOptions } from "../../data/settings.ts";

type Flags = PrepareOptions & { out: string; json?: boolean };

/** What is no number stays text, for `prepare` to refuse by the flag's name. */
function number(text: string): number | string {
  return /^-?\d+([.,]\d{1,2})?$/.test(text.trim()) ? Number(text.replace(",", ".")) : text;
}

function separator(text: string): string {
  return text === "tab" || text === "\\t" ? "\t" : text;
}

export function define(command: Command): void {
  command
    .argument("<kind>", KINDS.join(", "))
    .argument("<source>", "a file, a folder or a zip archive; with --download, the name of a release")
    .requiredOption("--out <dir>", "a new or empty folder")
    .option("--seed <n>", "seeds the samples and the pools (default: 0)", number)
    .option("--pool-size <n>", "candidates in a pool (default: 20)", number)
    .option(
      "--sizes <train,validation,test>",
      "examples to write; a smaller source is shared out in these proportions (default: 10000,200,2000)",
      (text) => text.split(",").map(number),
    )
    .option("--all", "write every example, in the proportions of --sizes")
    .option("--encoding <name>", "the encoding of files that are neither UTF-8 nor UTF-16")
    .option("--json", "print the summary as JSON")
    .optionsGroup("Logs:")
    .option("--user <column>", "the column of users, by name or by number from 1")
    .option("--item <column>", "the column of items")
    .option("--time <column>", "the column of times; `none` if the rows are in order, oldest first")
    .option("--title <column>", "the column of the items' titles; `none` to go by their ids")
    .option("--rating <column>", "the column of ratings")
    .option("--min-rating <x>", "leave out rows that are rated lower", number)
    .option("--items <file>", "a table of item ids and titles")
    .option("--separator <text>", "what separates cells, such as ';' or tab", separator)
    .option("--date-order <order>", "dmy, mdy or ymd, for dates such as 01/02/2024")
    .option(
      "--min-history <n>",
      "the fewest items in a history (default: 1; 3 for movielens and lastfm)",
      number,
    )
    .option("--max-history <n>", "the most items in a history (default: 10)", number)
    .option("--keep-repeats", "keep a user's later interactions with the same item")
    .optionsGroup("Questions:")
    .option("--passage-words <n>", "keep only this many words of each passage", number)
    .optionsGroup("Downloads:")
    .option("--download", `fetch the source, under its terms: ${[...RELEASES.keys()].join(", ")}`)
    .option("--mirror <url>", "fetch the release's files from this folder instead")
    .action(async (kind: string, source: string, { out, json, ...options }: Flags) => {
      const prepared = await prepare(kind, source, out, options);
      console.log(json ? JSON.stringify(prepared) : formatPrepared(prepared));
    });
}
