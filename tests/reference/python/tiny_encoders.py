"""Writes a tiny random BERT cross-encoder and embedder into the folder that it is given."""

import json
import string
import sys
from pathlib import Path

import torch
from transformers import BertConfig, BertForSequenceClassification, BertModel, BertTokenizer

WIDTH = 32
WORDS = "the of and in is was to who what which city river band film born ##ing ##ed ##er 東 京 σ ##σ"
LETTERS = string.ascii_lowercase + string.digits
VOCABULARY = [
    *["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]"],
    *LETTERS,
    *string.punctuation,
    *(f"##{letter}" for letter in LETTERS),
    *WORDS.split(),
]


def save(model_class: type[torch.nn.Module], folder: Path) -> None:
    config = BertConfig(
        vocab_size=len(VOCABULARY),
        hidden_size=WIDTH,
        intermediate_size=2 * WIDTH,
        num_hidden_layers=2,
        num_attention_heads=2,
        num_labels=1,
        initializer_range=0.2,
    )
    model = model_class(config)
    # New biases are 0 and new norms 1, which would hide a step that ignores them.
    for parameter in model.parameters():
        if parameter.dim() == 1:
            parameter.data += 0.2 * torch.randn_like(parameter)
    model.save_pretrained(folder)
    vocabulary = {token: index for index, token in enumerate(VOCABULARY)}
    BertTokenizer(vocab=vocabulary, model_max_length=512).save_pretrained(folder)


def add_modules(folder: Path) -> None:
    """The files of sentence-transformers, in the form that most published models have."""
    paths = {"Transformer": "", "Pooling": "1_Pooling", "Normalize": "2_Normalize"}
    files = {
        "modules.json": [
            {"idx": index, "name": str(index), "path": path, "type": f"sentence_transformers.models.{kind}"}
            for index, (kind, path) in enumerate(paths.items())
        ],
        "1_Pooling/config.json": {"word_embedding_dimension": WIDTH, "pooling_mode_mean_tokens": True},
        "sentence_bert_config.json": {"max_seq_length": 128, "do_lower_case": False},
    }
    (folder / "1_Pooling").mkdir(exist_ok=True)
    for name, content in files.items():
        (folder / name).write_text(json.dumps(content, indent=2) + "\n")


if __name__ == "__main__":
    torch.manual_seed(1)
    out = Path(sys.argv[1])
    save(BertForSequenceClassification, out / "bert-cross-encoder")
    save(BertModel, out / "bert-embedder")
    add_modules(out / "bert-embedder")
