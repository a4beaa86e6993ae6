"""TRL's own loss and its gradient, for given log-probabilities. Reads a list of cases as JSON, and writes one."""

import json
import sys
from collections import defaultdict
from types import SimpleNamespace

import torch
from trl.trainer.grpo_trainer import GRPOTrainer, nanstd


class Trainer(SimpleNamespace):
    """What `_compute_loss` reads of a trainer. Every feature that is not named is off."""

    def __getattr__(self, name):
        return None


def phase_loss(case, log_probs, phase):
    mask, rewards = torch.tensor(phase["mask"]), torch.tensor(phase["rewards"])
    # TRL takes advantages in the middle of generating, so they are spelt out here, with its deviation.
    advantages = rewards - rewards.mean(1, keepdim=True)
    if case["scale_rewards"]:
        advantages = advantages / (nanstd(rewards, dim=1).unsqueeze(1) + 1e-4)
    trainer = Trainer(
        **case["settings"],
        top_entropy_quantile=1.0,
        model=SimpleNamespace(training=False),
        args=Trainer(),
        accelerator=SimpleNamespace(num_processes=1, gather=lambda one: one, reduce=lambda one, reduction: one),
        _metrics=defaultdict(lambda: defaultdict(list)),
        _get_per_token_logps_and_entropies=lambda *_, **__: (log_probs, torch.zeros_like(log_probs), None),
    )
    inputs = {
        "prompt_ids": mask[:, :0],
        "prompt_mask": mask[:, :0],
        "completion_ids": mask,
        "completion_mask": mask,
        "advantages": advantages.flatten(),
        "old_per_token_logps": torch.tensor(case["old"]),
        "ref_per_token_logps": torch.tensor(case["reference"]),
        "num_items_in_batch": mask.sum().float(),
    }
    return phase["weight"] * GRPOTrainer._compute_loss(trainer, None, inputs)


def measure(case):
    log_probs = torch.tensor(case["present"], requires_grad=True)
    loss = sum(phase_loss(case, log_probs, phase) for phase in case["phases"])
    loss.backward()
    return {"loss": loss.item(), "gradient": log_probs.grad.flatten().tolist()}


print(json.dumps([measure(case) for case in json.load(sys.stdin)]))
