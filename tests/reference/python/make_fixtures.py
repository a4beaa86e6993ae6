"""Writes tiny models to OUT/models, and what Transformers, PEFT and PyTorch make of them to OUT/parity.

Standard input holds {"out", "seed", "corpus", "messages", "wide"}.
"""

import json
import random
import sys
from pathlib import Path
from typing import Any

import torch
from fgrpo_loss import RANK, SLATE, Settings, fgrpo_loss, log_probs
from peft import LoraConfig, get_peft_model
from safetensors.torch import save_file
from tiny_models import STORED_AS, write_tiny_model
from transformers import AutoModelForCausalLM, AutoTokenizer

LORA = {"rank": 2, "alpha": 3}
WIDE_LORA = {"rank": 16, "alpha": 8}
SETTINGS = {"full": Settings(1.0, 1.0, 0.0), "lora": Settings(0.7, 0.5, 0.1)}

# Both blocks, with tags around them; an empty rank block; a lone slate that both losses train; no slate; one token.
PHASES = [
    [0, 0, *[SLATE] * 45, 0, 0, *[RANK] * 22, 0, 0],
    [0, SLATE, SLATE, SLATE, 0, 0, 0],
    [RANK, *[SLATE | RANK] * 6, RANK],
    [SLATE] * 13,
    [SLATE],
]

# How far the sampler's log-probability lies from the learner's: inside the clipping range and past either end.
DRIFTS = [0.0, 0.0, 0.1, -0.1, 0.4, -0.4]


def random_completion(model: Any, prompt: list[int], phases: list[int], temperature: float) -> dict[str, Any]:
    tokens = [random.randrange(model.config.vocab_size) for _ in phases]
    with torch.no_grad():
        exact = [round(value, 7) for value in log_probs(model, prompt, tokens, temperature).tolist()]
    return {
        "tokens": tokens,
        "phases": phases,
        "logProbs": exact,
        "sampled": [round(value + random.choice(DRIFTS), 3) for value in exact],
        "advantage": {phase: round(random.uniform(-1, 1), 2) for phase in ["slate", "rank"]},
    }


def with_adapter(model: Any, lora: dict[str, int], folder: Path) -> Any:
    config = LoraConfig(r=lora["rank"], lora_alpha=lora["alpha"], target_modules="all-linear", task_type="CAUSAL_LM")
    adapted = get_peft_model(model, config)
    for name, weight in adapted.named_parameters():
        if "lora_B" in name:
            weight.data = 0.1 * torch.randn_like(weight)
    adapted.save_pretrained(folder)
    for name in ["README.md", "adapter_config.json"]:  # They name the folder that this ran in.
        (folder / name).unlink()
    return adapted


def measure(model: Any, prompts: list[list[int]], settings: Settings, gradients_path: Path) -> dict[str, Any]:
    groups = [
        {"prompt": prompt, "completions": [random_completion(model, prompt, p, settings.temperature) for p in PHASES]}
        for prompt in prompts
    ]
    model.zero_grad()
    loss = fgrpo_loss(model, groups, settings)
    loss.backward()
    gradients = {
        name.removeprefix("base_model.model.").replace(".default", ""): weight.grad
        for name, weight in model.named_parameters()
        if weight.requires_grad
    }
    save_file(gradients, gradients_path)
    config = {
        "rollout": {"temperature": settings.temperature},
        "train": {"lambda": settings.rank_weight, "beta": settings.beta, "clip": settings.clip},
    }
    return {"config": config, "groups": groups, "loss": loss.item()}


def write_parity(model_folder: Path, messages: list[str], adapter: dict[str, int], folder: Path) -> None:
    tokenizer = AutoTokenizer.from_pretrained(model_folder)
    options = {"add_generation_prompt": True, "enable_thinking": False, "date_string": "26 Jul 2024"}
    prompts = [
        tokenizer.apply_chat_template([{"role": "user", "content": text}], return_dict=False, **options)
        for text in messages
    ]
    model = AutoModelForCausalLM.from_pretrained(model_folder, dtype=torch.float32, attn_implementation="eager")
    folder.mkdir(parents=True)
    full = measure(model, prompts, SETTINGS["full"], folder / "full_gradients.safetensors")
    adapted = with_adapter(model, adapter, folder)
    lora = measure(adapted, prompts, SETTINGS["lora"], folder / "lora_gradients.safetensors")
    lora["config"]["lora"] = adapter
    expected = {"messages": messages, "full": full, "lora": lora}
    (folder / "expected.json").write_text(json.dumps(expected, separators=(",", ":"), ensure_ascii=False))


def main() -> None:
    request = json.load(sys.stdin)
    out = Path(request["out"])
    random.seed(request["seed"])
    torch.manual_seed(request["seed"])
    torch.set_num_threads(1)
    adapter = WIDE_LORA if request["wide"] else LORA
    for family in STORED_AS:
        write_tiny_model(family, request["corpus"], out / "models" / family, request["wide"])
        write_parity(out / "models" / family, request["messages"], adapter, out / "parity" / family)


if __name__ == "__main__":
    main()
