"""FLAN-T5 in 8 bits behind an OpenAI-compatible API on loopback. It prints its address, and ends with its input."""

import argparse
import json
import os
import sqlite3
import sys
import threading
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

import ctranslate2
import transformers

Json = dict[str, Any]

# T5 has an encoder and a decoder, so an echoed prompt is cut after this, and only the rest is scored.
CUE = "Answer:"


class Reader:
    """Results are kept on disk, so that runs share their work. To a run, every call looks the same."""

    def __init__(self, model: str, cache: Path) -> None:
        converted = cache / "int8"
        if not converted.exists():
            Converter(model).convert(str(converted), quantization="int8")
        self.tokenizer = transformers.AutoTokenizer.from_pretrained(model)
        self.translator = ctranslate2.Translator(str(converted), inter_threads=os.cpu_count() or 1, intra_threads=1)
        self.results = sqlite3.connect(cache / "results.sqlite", check_same_thread=False, isolation_level=None)
        self.results.executescript(
            "PRAGMA synchronous = OFF; CREATE TABLE IF NOT EXISTS results (key PRIMARY KEY, value)"
        )
        self.lock = threading.Lock()

    def complete(self, request: Json) -> Json:
        """As vLLM answers `echo` with `max_tokens` 0."""
        prompt = request["prompt"]
        source, cue, answer = prompt.rpartition(CUE)

        def score() -> Json:
            target = self.tokenizer.tokenize(answer)
            [scored] = self.translator.score_batch([self.tokens(source + cue)], [target], max_input_length=0)
            return {
                "tokens": [source + cue, *(token.replace("▁", " ") for token in target)],
                "token_logprobs": [None, *scored.log_probs[: len(target)]],
            }

        return {"text": prompt, "logprobs": self.remembered(["echo", prompt], score)}

    def chat(self, request: Json) -> Json:
        prompt = request["messages"][-1]["content"]

        def reply() -> str:
            [found] = self.translator.translate_batch(
                [self.tokens(prompt)], beam_size=1, max_input_length=0, max_decoding_length=32
            )
            return self.tokenizer.convert_tokens_to_string(found.hypotheses[0])

        return {"message": {"role": "assistant", "content": self.remembered(["chat", prompt], reply)}}

    def tokens(self, text: str) -> list[str]:
        return self.tokenizer.tokenize(text, add_special_tokens=True)

    def remembered(self, request: list[str], compute: Callable[[], Any]) -> Any:
        key = json.dumps(request)
        with self.lock:
            if row := self.results.execute("SELECT value FROM results WHERE key = ?", [key]).fetchone():
                return json.loads(row[0])
        value = compute()
        with self.lock:
            self.results.execute("INSERT OR IGNORE INTO results VALUES (?, ?)", [key, json.dumps(value)])
        return value


class Converter(ctranslate2.converters.TransformersConverter):
    def load_model(self, model_class: Any, path: str, **options: Any) -> Any:
        """transformers 5 calls every T5's embeddings tied, and CTranslate2 would then scale FLAN-T5's logits."""
        model = super().load_model(model_class, path, **options)
        model.config.tie_word_embeddings = False
        return model


def handler(reader: Reader) -> type[BaseHTTPRequestHandler]:
    """Under /replies/v1 there is only chat, as with most hosted APIs."""
    routes = {
        "/v1/completions": reader.complete,
        "/v1/chat/completions": reader.chat,
        "/replies/v1/chat/completions": reader.chat,
    }

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True

        def do_POST(self) -> None:
            request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            route = routes.get(self.path)
            reply = {"choices": [route(request)]} if route else {"error": {"message": f"There is no {self.path}."}}
            body = json.dumps(reply).encode()
            self.send_response(200 if route else 404)
            self.send_header("Content-Type", "application/json")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_: Any) -> None:
            pass

    return Handler


class Server(ThreadingHTTPServer):
    request_queue_size = 256


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="a Hugging Face folder")
    parser.add_argument("cache", type=Path, help="a folder for the converted weights and the results")
    parser.add_argument("--port", type=int, default=0)
    arguments = parser.parse_args()
    arguments.cache.mkdir(parents=True, exist_ok=True)
    server = Server(("127.0.0.1", arguments.port), handler(Reader(arguments.model, arguments.cache)))
    print(f"http://127.0.0.1:{server.server_port}", flush=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    sys.stdin.read()


if __name__ == "__main__":
    main()
