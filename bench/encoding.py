"""Encodes with sentence-transformers. It answers each line of standard input with one timed pass."""

import json
import sys
import time

import sentence_transformers
import torch

Model = sentence_transformers.CrossEncoder | sentence_transformers.SentenceTransformer


def encode(model: Model, inputs: list[list[str]], batch_size: int) -> list[float]:
    """One number for each input: its logit, or the first value of its embedding."""
    if isinstance(model, sentence_transformers.CrossEncoder):
        return model.predict(inputs, batch_size=batch_size, activation_fn=torch.nn.Identity()).tolist()
    return model.encode([text for (text,) in inputs], batch_size=batch_size)[:, 0].tolist()


def main() -> None:
    model: Model | None = None
    for line in sys.stdin:
        job = json.loads(line)
        torch.set_num_threads(job["threads"])
        if job["kind"] == "cross-encoder":
            model_class = sentence_transformers.CrossEncoder
        else:
            model_class = sentence_transformers.SentenceTransformer
        if not isinstance(model, model_class):
            model = model_class(job["folder"], device="cpu", model_kwargs={"dtype": torch.float32})
        start = time.perf_counter()
        outputs = encode(model, job["inputs"], job["batchSize"])
        seconds = time.perf_counter() - start
        versions = f"sentence-transformers {sentence_transformers.__version__}, torch {torch.__version__}"
        print(json.dumps({"seconds": seconds, "outputs": outputs, "versions": versions}), flush=True)


if __name__ == "__main__":
    main()
