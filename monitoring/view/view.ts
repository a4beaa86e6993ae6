/** All that a page shows, as plain JSON. The browser only draws it, and every string in it is text. */
export interface View {
  readonly title: string;
  readonly facts: readonly string[];
  readonly state: "live" | "finished" | "stopped";
  /** What the page opens with. */
  readonly conclusion?: string;
  /** The command that goes on with the run. It is shown while the run is stopped or does not answer. */
  readonly resumeCommand?: string;
  readonly sections: readonly Section[];
}

/** Titles identify sections and cards from one update to the next. */
export interface Section {
  readonly title: string;
  readonly cards: readonly Card[];
}

export interface Card {
  readonly title: string;
  readonly note?: string;
  /** The share of a wide window's row that it asks for. Default: a third. */
  readonly width?: "half" | "full";
  /** With several, a menu chooses. */
  readonly contents: readonly Content[];
}

export type Content = (Chart | Bars | Table | Group | Stages | Tiles) & { readonly name?: string };

export type Unit = "number" | "percent" | "seconds";

export interface Chart {
  readonly kind: "chart";
  readonly unit: Unit;
  readonly fromZero?: boolean;
  readonly steps: readonly number[];
  readonly lines: readonly Line[];
  /** Horizontal reference lines, the strongest first. */
  readonly levels: readonly { readonly label: string; readonly value: number }[];
  /** The step whose weights were kept. */
  readonly chosen?: number;
}

export interface Line {
  readonly label: string;
  /** An index into the palette. */
  readonly color: number;
  /** Whether to draw it faintly, under its moving average. */
  readonly noisy: boolean;
  /** One for each of the chart's steps. */
  readonly values: readonly (number | null)[];
}

/** Fractions, each with its interval if it has one. */
export interface Bars {
  readonly kind: "bars";
  readonly bars: readonly {
    readonly label: string;
    readonly value: number;
    readonly interval?: readonly [low: number, high: number];
    readonly color?: number;
  }[];
}

export interface Table {
  readonly kind: "table";
  /** How many of the first columns hold words. The others hold numbers. */
  readonly textColumns: number;
  readonly header: readonly string[];
  readonly rows: readonly (readonly Cell[])[];
}

export type Cell = string | { readonly text: string; readonly tone: "good" | "waiting" | "bad" | "strong" };

export interface Group {
  readonly kind: "group";
  readonly caption: string;
  readonly prompt: readonly { readonly label: string; readonly items: readonly Item[] }[];
  readonly phases: readonly {
    readonly name: string;
    /** What its reward measures, and that reward's mean over the whole group. */
    readonly measure: string;
    readonly mean: number | null;
  }[];
  readonly completions: readonly {
    /** One for each phase. */
    readonly blocks: readonly Block[];
    /** What it wrote, if a block is missing. */
    readonly text?: string;
  }[];
}

export interface Block {
  /** Absent if the completion has no such block. */
  readonly items?: readonly Item[];
  /** `null` where a custom reward failed. */
  readonly reward: number | null;
  readonly advantage: number;
}

export interface Item {
  readonly text: string;
  /** `stray`: not in the pool, or ranked but not in the slate. `prose`: not an item's name. */
  readonly mark?: "relevant" | "stray" | "prose";
}

export interface Stages {
  readonly kind: "stages";
  readonly stages: readonly {
    readonly label: string;
    readonly detail: string;
    readonly share: number;
    readonly active: boolean;
  }[];
}

export interface Tiles {
  readonly kind: "tiles";
  readonly tiles: readonly { readonly label: string; readonly value: string; readonly detail: string }[];
}
