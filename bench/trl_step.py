"""Times steps of TRL's GRPOTrainer. Takes the path of a job in JSON, and prints one JSON line."""

import json
import sys
import tempfile
import time
import timeit
import zlib
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import torch
import trl
from datasets import Dataset
from peft import LoraConfig
from transformers import TrainerCallback


class Clock(TrainerCallback):
    """Notes when each step and each of its stages ends."""

    def __init__(self) -> None:
        self.steps: list[dict[str, float]] = []
        self.current: dict[str, float] = {}
        self.last = 0.0

    def lap(self, stage: str) -> None:
        now = time.perf_counter()
        self.current[stage] = self.current.get(stage, 0.0) + now - self.last
        self.last = now

    def on_step_begin(self, *_: object, **__: object) -> None:
        self.current = {}
        self.last = time.perf_counter()

    def on_step_end(self, *_: object, **__: object) -> None:
        self.lap("learn")
        self.steps.append(self.current)


def run(job: dict[str, Any], folder: str) -> list[dict[str, float]]:
    clock = Clock()

    def reward(completion_ids: list[list[int]], **_: object) -> list[float]:
        """Arbitrary, so that no group is flat. TRL calls it as soon as a step's sampling is over."""
        clock.lap("sample")
        clock.current["generatedTokens"] = sum(map(len, completion_ids))
        return [zlib.crc32(str(ids).encode()) / 2**32 for ids in completion_ids]

    settings = trl.GRPOConfig(
        output_dir=folder,
        use_cpu=True,
        bf16=False,
        model_init_kwargs={"dtype": torch.float32, "attn_implementation": "sdpa"},
        gradient_checkpointing=False,
        disable_dropout=True,
        # This needs a C++ compiler. It covers the learning stage only: TRL never compiles its sampling.
        torch_compile=job["compile"],
        # On a CPU, one sequence at a time was faster than two, and takes the least memory.
        per_device_train_batch_size=1,
        gradient_accumulation_steps=job["groupSize"],
        num_generations=job["groupSize"],
        max_completion_length=job["completionTokens"],
        temperature=job["temperature"],
        top_p=job["topP"],
        max_steps=job["steps"],
        shuffle_dataset=False,
        save_strategy="no",
        logging_strategy="no",
        report_to="none",
        disable_tqdm=True,
    )
    prompts = [[{"role": "user", "content": text}] for text in job["prompts"]]
    trl.GRPOTrainer(
        model=job["model"],
        reward_funcs=reward,
        args=settings,
        train_dataset=Dataset.from_dict({"prompt": prompts}),
        peft_config=LoraConfig(r=job["loraRank"], lora_alpha=job["loraAlpha"], target_modules="all-linear"),
        callbacks=[clock],
    ).train()
    return clock.steps


def product_gflops(side: int = 2048) -> float:
    """PyTorch's best rate for a matrix product."""
    matrix = torch.rand(side, side)
    return 2 * side**3 / min(timeit.repeat(lambda: matrix @ matrix, number=1, repeat=8)) / 1e9


def main() -> None:
    job = json.loads(Path(sys.argv[1]).read_text(encoding="utf-8"))
    torch.set_num_threads(job["threads"])
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(sys.stderr):
        steps = run(job, folder)
    versions = f"trl {trl.__version__}, torch {torch.__version__}"
    print(json.dumps({"versions": versions, "steps": steps, "productGflops": product_gflops()}))


if __name__ == "__main__":
    main()
