/** The tiny sources and configs from which make_fixtures.ts has a release write its folders. */
import { join } from "node:path";
import { range } from "../../base/lists.ts";
import { MODELS } from "./fixtures.ts";

export interface Subject {
  /** The file that `prepare` reads. */
  readonly source: { readonly kind: string; readonly name: string; readonly text: string };
  readonly config: string;
  /** The methods of the stored comparison. */
  readonly methods: readonly string[];
}

const COLOURS = ["red", "blue", "green", "grey"];
const THINGS = ["kite", "boat", "lamp", "drum", "café"];
const ITEMS = COLOURS.flatMap((colour) => THINGS.map((thing) => `${colour} ${thing}`));
const item = (index: number): string => ITEMS[index % ITEMS.length];

const ORDERS = range(60).map((row) =>
  `u${row % 12},${item(row % 12 + 3 * Math.floor(row / 12))},${1.7e9 + row}`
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

export const SUBJECTS: Readonly<Record<string, Subject>> = {
  items: {
    source: { kind: "interactions", name: "orders.csv", text: ["user,item,time", ...ORDERS].join("\n") },
    config: `${SHARED}model = { width = 8, layers = 1, heads = 1 }
pretrain = { steps = 4, batch_size = 8 }
rollout = { actors = 1, group_size = 4 }
`,
    methods: ["popularity", "scorer", "zero-shot", "f-grpo"],
  },
  adapter: {
    source: { kind: "hotpotqa", name: "questions.json", text: JSON.stringify(QUESTIONS) },
    config: `${SHARED}model.path = ${JSON.stringify(join(MODELS, "qwen2"))}
lora = { rank = 2, targets = ["q_proj", "v_proj"] }
rollout = { actors = 1, group_size = 4, grammar = true, max_tokens = 64 }
prompt.evidence = { two-block = "{query} {candidates}", rank-only = "Rank: {query} {candidates}" }
`,
    methods: ["bm25", "zero-shot", "f-grpo"],
  },
};
