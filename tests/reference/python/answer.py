"""Prints the prompt ids of each request on standard input and, if it has "max_tokens", the greedy completions.

A request is {"folder", "conversations", "thinking"}. Only the calls that the libraries' own guides show are used.
"""

import json
import sys
from functools import cache
from pathlib import Path
from typing import Any

import torch
import transformers
from peft import AutoPeftModelForCausalLM, PeftConfig, PeftModel
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer

load_tokenizer = cache(AutoTokenizer.from_pretrained)


def load_model(folder: str, named_class: bool) -> Any:
    if named_class:
        base = PeftConfig.from_pretrained(folder).base_model_name_or_path
        named = getattr(transformers, AutoConfig.from_pretrained(base).architectures[0])
        return PeftModel.from_pretrained(named.from_pretrained(base, dtype=torch.float32), folder)
    if (Path(folder) / "adapter_config.json").exists():
        return AutoPeftModelForCausalLM.from_pretrained(folder, dtype=torch.float32)
    model, report = AutoModelForCausalLM.from_pretrained(folder, output_loading_info=True)
    if any(report.values()):
        raise ValueError(f"{folder} did not load cleanly: {report}")
    return model


def answer(request: dict[str, Any]) -> dict[str, Any]:
    tokenizer = load_tokenizer(request["folder"])
    options = {"add_generation_prompt": True, "enable_thinking": request["thinking"], "date_string": "26 Jul 2024"}
    prompts = [tokenizer.apply_chat_template(each, return_dict=False, **options) for each in request["conversations"]]
    if "max_tokens" not in request:
        return {"prompts": prompts}
    model = load_model(request["folder"], request.get("namedClass", False))
    completions = [
        model.generate(input_ids=torch.tensor([prompt]), max_new_tokens=request["max_tokens"])[
            0, len(prompt) :
        ].tolist()
        for prompt in prompts
    ]
    texts = [tokenizer.decode(tokens, skip_special_tokens=True) for tokens in completions]
    return {"prompts": prompts, "completions": completions, "texts": texts}


if __name__ == "__main__":
    torch.set_num_threads(1)
    json.dump([answer(request) for request in json.load(sys.stdin)], sys.stdout)
