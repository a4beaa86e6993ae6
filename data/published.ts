import type { Kind } from "./settings.ts";

/** Whose a public data set is, and what they allow. */
export interface Credit {
  readonly credit: string;
  readonly terms: string;
}

/** A release that `prepare --download` can fetch. */
export interface Release {
  readonly kind: Kind;
  /** The files, each by its own name and its address. A mirror serves them by name. */
  readonly files: Readonly<Record<string, string>>;
}

export const CREDITS: Partial<Record<Kind, Credit>> = {
  movielens: {
    credit: "MovieLens, by GroupLens at the University of Minnesota (Harper and Konstan, 2015)",
    terms:
      "Research use, with credit. Commercial use needs GroupLens's permission, as does passing on 100K. " +
      "Each release's README has the full terms: https://grouplens.org/datasets/movielens/",
  },
  lastfm: {
    credit: "Last.fm, through HetRec 2011 (Cantador, Brusilovsky and Kuflik, 2011); " +
      "S-DPO's form has the splits of Liao et al. (LLaRA) and Chen et al. (S-DPO)",
    terms: "Non-commercial use, with credit to Last.fm: https://grouplens.org/datasets/hetrec-2011/",
  },
  mind: {
    credit: "MIND, by Microsoft (Wu et al., 2020)",
    terms: "Research use, under the Microsoft Research License Terms: https://msnews.github.io/",
  },
  hotpotqa: {
    credit: "HotpotQA (Yang et al., 2018)",
    terms: "CC BY-SA 4.0: https://creativecommons.org/licenses/by-sa/4.0/",
  },
  musique: {
    credit: "MuSiQue (Trivedi et al., 2022)",
    terms: "CC BY 4.0: https://creativecommons.org/licenses/by/4.0/",
  },
};

const GROUPLENS = "https://files.grouplens.org/datasets";
const HOTPOTQA = "https://huggingface.co/datasets/hotpotqa/hotpot_qa/resolve/main/distractor";
const MUSIQUE =
  "https://drive.usercontent.google.com/download?id=1tGdADlNjWFaHLeZZGShh2IRcpO6Lv24h&export=download&confirm=t";

function release(kind: Kind, folder: string, ...names: readonly string[]): Release {
  return { kind, files: Object.fromEntries(names.map((name) => [name, `${folder}/${name}`])) };
}

export const RELEASES: ReadonlyMap<string, Release> = new Map([
  ...["ml-100k", "ml-1m", "ml-latest-small", "ml-latest"].map((name): [string, Release] => [
    name,
    release("movielens", `${GROUPLENS}/movielens`, `${name}.zip`),
  ]),
  ["hetrec2011-lastfm-2k", release("lastfm", `${GROUPLENS}/hetrec2011`, "hetrec2011-lastfm-2k.zip")],
  [
    "hotpotqa-distractor",
    release(
      "hotpotqa",
      HOTPOTQA,
      "train-00000-of-00002.parquet",
      "train-00001-of-00002.parquet",
      "validation-00000-of-00001.parquet",
    ),
  ],
  ["musique-v1.0", { kind: "musique", files: { "musique_v1.0.zip": MUSIQUE } }],
]);
