"""Times RL steps in plain transformers and peft, for step.ts. It takes its job as JSON, and prints JSON."""

import json
import sys
import time
from typing import Any, NoReturn


def unavailable(reason: object) -> NoReturn:
    print(reason, file=sys.stderr)
    sys.exit(3)


try:
    import peft
    import torch
    import transformers
except ImportError as error:
    unavailable(error)


class Stepper:
    def __init__(self, config: dict[str, Any], device: str) -> None:
        self.config, self.device = config, device
        base = transformers.AutoModelForCausalLM.from_pretrained(config["model"]["path"], dtype=torch.bfloat16)
        lora = config["lora"]
        adapter = peft.LoraConfig(r=lora["rank"], lora_alpha=lora["alpha"], target_modules="all-linear")
        self.model = peft.get_peft_model(base.to(device), adapter)
        self.trained = [weight for weight in self.model.parameters() if weight.requires_grad]
        self.optimizer = torch.optim.AdamW(self.trained, lr=config["train"]["learning_rate"])
        self.per_pass: int = config["rollout"]["group_size"]

    def now(self) -> float:
        if self.device == "cuda":
            torch.cuda.synchronize()
        return time.perf_counter()

    def sample(self, prompts: torch.Tensor) -> torch.Tensor:
        """[prompts * group size, prompt and completion tokens]"""
        rollout = self.config["rollout"]
        return self.model.generate(
            input_ids=prompts,
            attention_mask=torch.ones_like(prompts),
            do_sample=True,
            top_k=0,
            top_p=rollout["top_p"],
            num_return_sequences=rollout["group_size"],
            min_new_tokens=rollout["max_tokens"],
            max_new_tokens=rollout["max_tokens"],
            pad_token_id=0,
        )

    def learn(self, sequences: torch.Tensor) -> torch.Tensor:
        """Takes a step, with as many sequences in a pass as fit. Gives the log-probabilities from before it."""
        while True:
            self.optimizer.zero_grad()
            try:
                log_probs = [self.backward(part, len(sequences)) for part in sequences.split(self.per_pass)]
                break
            except torch.OutOfMemoryError:
                if self.per_pass == 1:
                    raise
                self.per_pass //= 2
        torch.nn.utils.clip_grad_norm_(self.trained, self.config["optimizer"]["max_grad_norm"])
        self.optimizer.step()
        return torch.cat(log_probs)

    def backward(self, sequences: torch.Tensor, total: int) -> torch.Tensor:
        length, clip = self.config["rollout"]["max_tokens"], self.config["train"]["clip"]
        logits = self.model(input_ids=sequences[:, :-1], logits_to_keep=length, use_cache=False).logits
        log_probs = logits.float().log_softmax(-1).gather(-1, sequences[:, -length:, None])[..., 0]
        advantages = torch.randn(len(sequences), 1, device=self.device)
        ratios = (log_probs - log_probs.detach()).exp()
        surrogate = torch.minimum(ratios * advantages, ratios.clamp(1 - clip, 1 + clip) * advantages)
        (-surrogate.mean(-1).sum() / total).backward()
        return log_probs.detach()


def main(job: dict[str, Any]) -> None:
    if job["onGpu"] and not torch.cuda.is_available():
        unavailable(f"torch {torch.__version__} sees no GPU")
    if job["onGpu"]:
        # cuBLAS allocates outside PyTorch's pool, and fails with another error if that has taken everything.
        torch.cuda.set_per_process_memory_fraction(0.9)
    stepper = Stepper(job["config"], "cuda" if job["onGpu"] else "cpu")
    prompts = torch.tensor(job["prompts"], device=stepper.device)
    steps: list[dict[str, float]] = []
    first: dict[str, Any] = {}
    for _ in range(job["steps"]):
        start = stepper.now()
        sequences = stepper.sample(prompts)
        sampled = stepper.now()
        log_probs = stepper.learn(sequences)
        steps.append({"sample": sampled - start, "learn": stepper.now() - sampled, "tokens": log_probs.numel()})
        completions = sequences[:, prompts.shape[1] :].unflatten(0, (len(prompts), -1))
        first = first or {"completions": completions.tolist(), "logProbs": log_probs.tolist()}
    versions = ", ".join(f"{package.__name__} {package.__version__}" for package in (torch, transformers, peft))
    print(json.dumps({"name": f"{versions}, {stepper.per_pass} sequences a pass", "steps": steps, **first}))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
