"""Reads requests as JSON from standard input, and prints what the reference libraries make of each input."""

import json
import sys
from typing import Any

import torch
from sentence_transformers import SentenceTransformer
from transformers import AutoConfig, AutoModelForSequenceClassification, AutoTokenizer

Answer = dict[str, Any]


def cross_encode(model: torch.nn.Module, tokens: Any) -> Answer:
    output = model(**tokens, output_hidden_states=True)
    states = output.hidden_states[-1][0]
    passage = states[torch.tensor([text == 1 for text in tokens.sequence_ids(0)])]
    mean = passage.sum(0) / max(1, len(passage))
    return {"score": output.logits.item(), "vector": torch.cat([states[0], mean]).tolist()}


@torch.inference_mode()
def answer(folder: str, inputs: list[list[str]], max_tokens: int, ids_only: list[list[str]]) -> Answer:
    tokenizer = AutoTokenizer.from_pretrained(folder, split_special_tokens=True)

    def tokenize(texts: list[str], **options: Any) -> Any:
        # Outside a batch, an empty passage would count as none.
        return tokenizer(*([text] for text in texts), return_tensors="pt", **options)

    cut = [tokenize(texts, truncation="longest_first", max_length=max_tokens) for texts in inputs + ids_only]
    if AutoConfig.from_pretrained(folder).architectures[0].endswith("ForSequenceClassification"):
        model = AutoModelForSequenceClassification.from_pretrained(folder).eval()
        encodings = [cross_encode(model, tokens) for tokens in cut[: len(inputs)]]
    else:
        embedder = SentenceTransformer(folder, device="cpu")
        embedder.max_seq_length = max_tokens
        encodings = [{"score": 0, "vector": embedder.encode(text).tolist()} for (text,) in inputs]
    for encoding, texts in zip(encodings, inputs, strict=True):
        encoding["truncated"] = tokenize(texts).input_ids.shape[1] > max_tokens
    return {"ids": [tokens.input_ids[0].tolist() for tokens in cut], "encodings": encodings}


if __name__ == "__main__":
    json.dump([answer(**request) for request in json.load(sys.stdin)], sys.stdout)
