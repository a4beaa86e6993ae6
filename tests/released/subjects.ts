/** The tiny sources and configs from which make_fixtures.ts has a release write its folders. */
import { join } from "node:path";
import { range } from "../../base/lists.ts";
import { MODELS } from "./fixtures.ts";

export interface Subject {
  /** Files to write into the subject's folder, `config.toml` among them. */
  readonly files: Readonly<Record<string, string>>;
  /** The arguments of `prepare`, and the files that it reads. */
  readonly source: { readonly args: readonly string[]; readonly files: Readonly<Record<string, string>> };
  /** The stage and the step at which to stop each interrupted run, by the run's name. */
  readonly interruptions?: Readonly<Record<string, { readonly stage: string; readonly step: number }>>;
  /** The methods of the stored comparison, if there is one. */
  readonly methods?: readonly string[];
  readonly rankFlags?: readonly string[];
}

const COLOURS = ["red", "blue", "green", "grey"];
const THINGS = ["kite", "boat", "lamp", "drum", "café"];
const ITEMS = COLOURS.flatMap((colour) => THINGS.map((thing) => `${colour} ${thing}`));
const item = (index: number): string => ITEMS[index % ITEMS.length];

const ORDERS = range(60).map((row) =>
  `u${row % 12},i${(row % 12 + 3 * Math.floor(row / 12)) % ITEMS.length},${1.7e9 + row}`
);

const QUESTIONS = range(24).map((index) => ({
  _id: `q${index}`,
  question: `Is the ${item(index)} in room ${index}?`,
  context: range(4).map((offset) => [item(index + offset), [`It is in room ${index + offset}.`]]),
  supporting_facts: [[item(index), 0], [item(index + 1), 0]],
}));

/** The only validation is the last one, so a run's model holds the weights of its last step. */
const SHARED = `data.dir = "data"
reward = { slate_cap = 3, rank_cap = 2 }
warm_start = { steps = 2, batch_size = 4, learning_rate = 0.01 }
train = { steps = 6, prompts_per_step = 2, learning_rate = 0.01 }
validation = { every = 6, keep_start = false }
checkpoint = { every = 3, keep = 1 }
compute.threads = 1
`;

const SHOP = {
  args: ["interactions", "orders.csv", "--items", "products.csv"],
  files: {
    "orders.csv": ["user,item,time", ...ORDERS].join("\n"),
    "products.csv": ["item,title,price", ...ITEMS.map((title, id) => `i${id},${title},${5 + id % 7}`)].join(
      "\n",
    ),
  },
};

const ROOMS = {
  args: ["hotpotqa", "questions.json"],
  files: { "questions.json": JSON.stringify(QUESTIONS) },
};

const model = (name: string): string => JSON.stringify(join(MODELS, name));

const POINTER = `${SHARED}pretrain = { steps = 8, batch_size = 4 }
rollout = { actors = 1, group_size = 4 }
`;

const RECOMMENDER = "width = 8, layers = 1, heads = 1, pool_size = 6";

const ADAPTER = `${SHARED}model.path = ${model("qwen2")}
lora = { rank = 2, targets = ["q_proj", "v_proj"] }
`;

const IN_RL = { interrupted: { stage: "rl", step: 4 } };

/** In the order of writing: `continued` starts from the model of `histories`. */
export const SUBJECTS: Readonly<Record<string, Subject>> = {
  evidence: {
    source: ROOMS,
    files: {
      "config.toml": `${POINTER.replace("rank_cap = 2", 'rank_cap = 2, module = "reward.ts"')}\
model = { encoder = ${model("bert-cross-encoder")}, encoder_tokens = 64, width = 8, fields = ["words"] }
`,
      "reward.ts": `import { COST } from "./cost.ts";

export const slate = ({ builtIn, slate }: { builtIn: number; slate: string[] }) => builtIn - COST * slate.length;
`,
      "cost.ts": "export const COST = 0.05;\n",
    },
    interruptions: IN_RL,
    methods: ["bm25", "cross-encoder", "pointwise", "f-grpo"],
    rankFlags: ["--top", "4"],
  },
  histories: {
    source: SHOP,
    files: { "config.toml": `${POINTER}model = { ${RECOMMENDER}, fields = ["price"] }\n` },
    interruptions: { ...IN_RL, "interrupted-pretrain": { stage: "pretrain", step: 7 } },
    methods: ["popularity", "scorer", "blend", "f-grpo"],
    rankFlags: ["--top", "4"],
  },
  continued: {
    source: SHOP,
    files: { "config.toml": `${POINTER}model.start_from = "../histories/finished"\n` },
    interruptions: IN_RL,
  },
  catalogue: {
    source: SHOP,
    files: {
      "config.toml": `${POINTER}data.catalogue = true
model = { ${RECOMMENDER}, encoder = ${model("bert-embedder")} }
`,
    },
    rankFlags: ["--top", "4", "--catalogue"],
  },
  "adapter-format-3": {
    source: ROOMS,
    files: {
      "config.toml": `${ADAPTER}prompt = { version = 2, names = "title" }
rollout = { actors = 1, group_size = 4, grammar = true, max_tokens = 96 }
`,
    },
    interruptions: IN_RL,
  },
  "adapter-format-4": {
    source: SHOP,
    files: {
      "config.toml":
        `${ADAPTER}rollout = { actors = 1, group_size = 4, grammar = true, fill = true, max_tokens = 96 }
`,
    },
    interruptions: IN_RL,
    methods: ["popularity", "zero-shot", "f-grpo"],
  },
};

/** One example of each task, as a line of an examples file, and the answer that its completion is to say. */
export const PROMPTED = [{
  example: {
    id: "u1",
    history: [{ id: "i7", title: "blue lamp" }, "grey drum"],
    candidates: [{ id: "i1", title: "red boat", text: "It floats." }, "kite, red", "café", {
      id: "i4",
      title: "drum",
    }],
    relevant: ["i1"],
  },
  answer: { slate: ["café", "i1", "kite, red"], rank: ["i1", "café"] },
}, {
  example: {
    id: "q1",
    query: "Is the red lamp in room 2?",
    candidates: [
      { id: "P1", title: "red drum", text: "It is in room 3." },
      { id: "P2", text: "Room 2 is upstairs." },
      { id: "P3", title: "red lamp", text: "It is in room 2." },
    ],
    relevant: ["P2", "P3"],
  },
  answer: { slate: ["P2", "P3"], rank: ["P3", "P2"] },
}];
