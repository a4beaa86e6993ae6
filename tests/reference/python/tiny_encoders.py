"""Writes tiny random encoders of each family into the folder that it is given."""

import json
import string
import sys
from pathlib import Path

import torch
import transformers as tr
from tokenizers import ByteLevelBPETokenizer

WIDTH = 32
WORDS = "the of and in is was to who what which city river band film born ##ing ##ed ##er 東 京 σ ##σ"
MARKS = ["<s>", "<pad>", "</s>", "<unk>"]
LETTERS = string.ascii_lowercase + string.digits
VOCABULARY = [
    *["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]"],
    *LETTERS,
    *string.punctuation,
    *(f"##{letter}" for letter in LETTERS),
    *WORDS.split(),
]


def numbered(tokens: list[str]) -> dict[str, int]:
    return {token: index for index, token in enumerate(tokens)}


def byte_level_tokenizer() -> tr.RobertaTokenizer:
    """Its merges include runs of white space."""
    trained = ByteLevelBPETokenizer()
    text = "The film of the city, and the river's band \t\r\n  was\n\n  in 1994 "
    trained.train_from_iterator([text], 300, 1, False, [*MARKS, "<mask>"])
    model = json.loads(trained.to_str())["model"]
    return tr.RobertaTokenizer(vocab=model["vocab"], merges=[tuple(pair) for pair in model["merges"]])


def save(
    model_class: type[tr.PreTrainedModel], tokenizer: tr.PreTrainedTokenizerBase, folder: Path, **settings: int
) -> None:
    config = model_class.config_class(
        vocab_size=len(tokenizer),
        hidden_size=WIDTH,
        num_hidden_layers=2,
        num_attention_heads=2,
        num_labels=1,
        initializer_range=0.2,
        **settings,
    )
    model = model_class(config)
    # New biases are 0 and new norms 1, which would hide a step that ignores them.
    for parameter in model.parameters():
        if parameter.dim() == 1:
            parameter.data += 0.2 * torch.randn_like(parameter)
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)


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
    inner = {"intermediate_size": 2 * WIDTH}
    word_piece = tr.BertTokenizer(vocab=numbered(VOCABULARY), model_max_length=512)
    save(tr.BertForSequenceClassification, word_piece, out / "bert-cross-encoder", **inner)
    save(tr.BertModel, word_piece, out / "bert-embedder", **inner)
    add_modules(out / "bert-embedder")

    short = {**inner, "max_position_embeddings": 102}
    save(tr.RobertaForSequenceClassification, byte_level_tokenizer(), out / "roberta-cross-encoder", **short)
    marked = tr.MPNetTokenizer(vocab=numbered([*MARKS, *VOCABULARY, "<mask>"]))
    save(tr.MPNetForSequenceClassification, marked, out / "mpnet-cross-encoder", **short)
    save(
        tr.DistilBertForSequenceClassification,
        tr.DistilBertTokenizer(vocab=numbered(VOCABULARY)),
        out / "distilbert-cross-encoder",
        hidden_dim=2 * WIDTH,
        max_position_embeddings=100,
    )
