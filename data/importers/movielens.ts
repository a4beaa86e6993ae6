import type { ExtraFields } from "../../ranking/example.ts";
import { foldName } from "../tables/columns.ts";
import type { PublishedLog } from "./logs.ts";

const YEAR = /(?<=\S) ?\((\d{4})(?:[-–]\d{0,4})?\)$/;

/** 100K has a column of 0 or 1 for each, from the seventh on. The sixth marks films of no known genre. */
const GENRES_100K =
  ("Action Adventure Animation Children's Comedy Crime Documentary Drama Fantasy Film-Noir " +
    "Horror Musical Mystery Romance Sci-Fi Thriller War Western").split(" ");
const FIRST_GENRE_COLUMN = 7;

export const MOVIELENS: PublishedLog = {
  logs: ["ratings.csv", "ratings.dat", "u.data"],
  titles: ["movies.csv", "movies.dat", "u.item"],
  positions: [1, 2, 3, 4],
  formatOf(name, beside) {
    if (name !== "u.item" && name !== "movies.dat") return {};
    // 1M and 10M both have a movies.dat. 10M's is UTF-8, and only 1M has a users.dat.
    const isLatin1 = name === "u.item" || beside.includes("users.dat");
    return { quoting: "none", encoding: isLatin1 ? "latin1" : "utf-8" };
  },
  shorten: (title) => title.replace(YEAR, ""),
  describe(columns, title) {
    const named = Object.entries(columns).filter(([name]) => !/^(\d+|genres)$/.test(foldName(name)));
    const year = YEAR.exec(title)?.[1];
    return { genres: genresOf(columns), ...(year && { year: Number(year) }), ...Object.fromEntries(named) };
  },
};

function genresOf(columns: ExtraFields): unknown[] {
  const flags = GENRES_100K.map((_, index) => columns[FIRST_GENRE_COLUMN + index]);
  if (flags.every((flag) => flag === 0 || flag === 1)) return GENRES_100K.filter((_, index) => flags[index]);
  const listed = columns[Object.keys(columns).find((name) => foldName(name) === "genres") ?? 3] ?? "";
  if (Array.isArray(listed)) return listed;
  return String(listed).split("|").map((genre) => genre.trim())
    .filter((genre) => genre !== "" && genre !== "(no genres listed)");
}
