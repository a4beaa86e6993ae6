"""The F-GRPO loss from its formulas, one completion at a time, with nothing shared, padded or chunked."""

from dataclasses import dataclass
from typing import Any

import torch

SLATE, RANK = 1, 2


@dataclass
class Settings:
    temperature: float
    rank_weight: float
    beta: float
    clip: float = 0.2


def log_probs(model: Any, prompt: list[int], tokens: list[int], temperature: float) -> torch.Tensor:
    logits = model(torch.tensor([prompt + tokens]), use_cache=False).logits[0, len(prompt) - 1 : -1]
    return torch.log_softmax(logits / temperature, dim=-1)[range(len(tokens)), tokens]


def mean_where(values: torch.Tensor, mask: torch.Tensor) -> torch.Tensor:
    return values[mask].mean() if mask.any() else torch.zeros(())


def completion_loss(model: Any, prompt: list[int], completion: dict[str, Any], settings: Settings) -> torch.Tensor:
    current = log_probs(model, prompt, completion["tokens"], settings.temperature)
    ratio = torch.exp(current - torch.tensor(completion["sampled"]))
    phases = torch.tensor(completion["phases"])

    def phase_loss(bit: int, advantage: float) -> torch.Tensor:
        clipped = ratio.clamp(1 - settings.clip, 1 + settings.clip)
        return -mean_where(torch.minimum(ratio * advantage, clipped * advantage), phases & bit != 0)

    advantage = completion["advantage"]
    loss = phase_loss(SLATE, advantage["slate"]) + settings.rank_weight * phase_loss(RANK, advantage["rank"])
    if settings.beta == 0:
        return loss
    with torch.no_grad(), model.disable_adapter():
        reference = log_probs(model, prompt, completion["tokens"], settings.temperature)
    kl = torch.exp(reference - current) - (reference - current) - 1
    return loss + settings.beta * mean_where(kl, phases != 0)


def fgrpo_loss(model: Any, groups: list[dict[str, Any]], settings: Settings) -> torch.Tensor:
    losses = [
        completion_loss(model, group["prompt"], completion, settings)
        for group in groups
        for completion in group["completions"]
    ]
    return torch.stack(losses).mean()
