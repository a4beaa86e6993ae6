/** How each family of encoders differs from BERT, whose names the rest of the code uses. */

export interface Family {
  /** What its classes in Transformers begin with. */
  readonly className: string;
  /** The defaults of its config that differ from BERT's. Without token types, `type_vocab_size` is 0. */
  readonly defaults?: Readonly<Record<string, number>>;
  /** Its own key in config.json for each of BERT's. */
  readonly keys?: Readonly<Record<string, string>>;
  /** By a part of a weight's name, what BERT calls that. They are replaced in order. */
  readonly names: Readonly<Record<string, string>>;
  /** Whether positions are counted from the one after the padding token's id. */
  readonly skipsPositions?: boolean;
  /** What follows the first layer of a classifier's head. Default: `tanh`. */
  readonly headActivation?: "relu";
}

const ROBERTA: Family = {
  className: "Roberta",
  defaults: { vocab_size: 50265 },
  names: { "roberta.": "", "classifier.dense": "pooler.dense", "classifier.out_proj": "classifier" },
  skipsPositions: true,
};

/** By `model_type`. */
export const FAMILIES: ReadonlyMap<unknown, Family> = new Map<string, Family>([
  // Checkpoints that came from TensorFlow call a norm's weight and bias gamma and beta.
  ["bert", { className: "Bert", names: { "bert.": "", ".gamma": ".weight", ".beta": ".bias" } }],
  ["roberta", ROBERTA],
  ["xlm-roberta", { ...ROBERTA, className: "XLMRoberta", defaults: {} }],
  ["mpnet", {
    className: "MPNet",
    defaults: { vocab_size: 30527, type_vocab_size: 0, relative_attention_num_buckets: 32 },
    names: {
      ...ROBERTA.names,
      "mpnet.": "",
      ".attn.q.": ".self.query.",
      ".attn.k.": ".self.key.",
      ".attn.v.": ".self.value.",
      ".attn.o.": ".output.dense.",
      "attention.LayerNorm": "attention.output.LayerNorm",
    },
    skipsPositions: true,
  }],
  ["distilbert", {
    className: "DistilBert",
    defaults: { num_hidden_layers: 6, type_vocab_size: 0 },
    keys: {
      hidden_size: "dim",
      intermediate_size: "hidden_dim",
      num_hidden_layers: "n_layers",
      num_attention_heads: "n_heads",
      hidden_act: "activation",
    },
    names: {
      "distilbert.": "",
      "transformer.": "encoder.",
      "q_lin": "self.query",
      "k_lin": "self.key",
      "v_lin": "self.value",
      "out_lin": "output.dense",
      "sa_layer_norm": "attention.output.LayerNorm",
      "ffn.lin1": "intermediate.dense",
      "ffn.lin2": "output.dense",
      "output_layer_norm": "output.LayerNorm",
      "pre_classifier": "pooler.dense",
    },
    headActivation: "relu",
  }],
]);

export function bertName({ names }: Family, stored: string): string {
  return Object.entries(names).reduce((name, [own, berts]) => name.replace(own, berts), stored);
}
