"""Times steps of TRL's GRPOTrainer, for trl.ts.

With `train` it reads a job as a line of JSON, and then takes a step and prints its times for each further line.
Without, it prints the versions and PyTorch's matmul rates.
"""

import json
import sys
import tempfile
import time
import timeit
import zlib
from contextlib import redirect_stdout
from typing import Any

import torch
import trl
from datasets import Dataset
from peft import LoraConfig
from transformers import AutoTokenizer, TrainerCallback


def answer(value: object) -> None:
    print(json.dumps(value), file=sys.__stdout__, flush=True)


class Clock(TrainerCallback):
    """Notes when each step and each of its stages ends."""

    def __init__(self) -> None:
        self.current: dict[str, float] = {}
        self.last = 0.0

    def lap(self, stage: str) -> None:
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        now = time.perf_counter()
        self.current[stage] = self.current.get(stage, 0.0) + now - self.last
        self.last = now

    def on_train_begin(self, *_: object, **__: object) -> None:
        answer("ready")

    def on_step_begin(self, *_: object, **__: object) -> None:
        if not sys.stdin.readline():
            sys.exit()
        self.current = {}
        self.last = time.perf_counter()

    def on_step_end(self, *_: object, **__: object) -> None:
        self.lap("learn")
        answer(self.current)


def run(job: dict[str, Any], folder: str) -> None:
    clock = Clock()
    tokenizer = AutoTokenizer.from_pretrained(job["model"])

    def reward(prompts: list[list[dict[str, str]]], completion_ids: list[list[int]], **_: object) -> list[float]:
        """Arbitrary, so that no group is flat. TRL calls it as soon as a step's sampling is over."""
        clock.lap("sample")
        prompt = tokenizer.apply_chat_template(prompts[0], add_generation_prompt=True, return_dict=True)
        clock.current["promptTokens"] = len(prompt["input_ids"])
        clock.current["generatedTokens"] = sum(map(len, completion_ids))
        return [zlib.crc32(str(ids).encode()) / 2**32 for ids in completion_ids]

    settings = trl.GRPOConfig(
        output_dir=folder,
        use_cpu=not job["onGpu"],
        bf16=job["precision"] == "bfloat16",
        model_init_kwargs={"dtype": getattr(torch, job["precision"]), "attn_implementation": "sdpa"},
        gradient_checkpointing=False,
        disable_dropout=True,
        # This needs a C++ compiler, and covers the learning stage. A static KV cache lets `generate` compile too.
        torch_compile=job["compile"],
        cache_implementation="static" if job["compile"] and job["onGpu"] else None,
        per_device_train_batch_size=job["sequencesPerPass"],
        gradient_accumulation_steps=job["groupSize"] // job["sequencesPerPass"],
        num_generations=job["groupSize"],
        max_completion_length=job["completionTokens"],
        temperature=job["temperature"],
        top_p=job["topP"],
        max_steps=len(job["prompts"]),
        shuffle_dataset=False,
        save_strategy="no",
        logging_strategy="no",
        report_to="none",
        disable_tqdm=True,
    )
    trl.GRPOTrainer(
        model=job["model"],
        reward_funcs=reward,
        args=settings,
        train_dataset=Dataset.from_dict({"prompt": job["prompts"]}),
        peft_config=LoraConfig(r=job["loraRank"], lora_alpha=job["loraAlpha"], target_modules="all-linear"),
        callbacks=[clock],
    ).train()


def matmul_gflops(precision: str, side: int = 1024) -> float:
    """PyTorch's best rate for a linear layer's matmul."""
    matrix = torch.rand(side, side).to(getattr(torch, precision))
    return 2 * side**3 / min(timeit.repeat(lambda: matrix @ matrix.T, number=1, repeat=8)) / 1e9


def main() -> None:
    if sys.argv[1:] != ["train"]:
        gflops = {precision: matmul_gflops(precision) for precision in ("float32", "bfloat16")}
        answer({"versions": f"trl {trl.__version__}, torch {torch.__version__}", "gflops": gflops})
        return
    job = json.loads(sys.stdin.readline())
    torch.set_num_threads(job["threads"])
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(sys.stderr):
        run(job, folder)


if __name__ == "__main__":
    main()
