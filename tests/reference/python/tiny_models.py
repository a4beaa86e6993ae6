"""A small random model of each family. Between them they cover the ways in which models are published."""

import json
from pathlib import Path
from typing import Any

import torch
import transformers
from safetensors.torch import load_file, save_file
from tiny_tokenizers import SENTENCE_PIECE, tiny_tokenizer

SIZES: dict[str, Any] = {
    "vocab_size": 512,  # More than the tokenizer has, as in Qwen's models.
    "hidden_size": 24,
    "intermediate_size": 40,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "max_position_embeddings": 4096,
}

# Large enough for the generated kernels of the cpu back end.
WIDE: dict[str, Any] = {"hidden_size": 256, "intermediate_size": 704, "head_dim": 64}

LLAMA3_ROPE = {
    "rope_type": "llama3",
    "rope_theta": 500.0,
    "factor": 8.0,
    "low_freq_factor": 1.0,
    "high_freq_factor": 4.0,
    "original_max_position_embeddings": 64,
}

QWEN3_5_TEXT: dict[str, Any] = {
    **SIZES,
    "num_hidden_layers": 3,
    "layer_types": ["linear_attention", "full_attention", "linear_attention"],
    "head_dim": 16,
    "linear_num_key_heads": 2,
    "linear_num_value_heads": 4,
    "linear_key_head_dim": 8,
    "linear_value_head_dim": 6,
    "tie_word_embeddings": True,
    "rope_parameters": {
        "rope_type": "default",
        "rope_theta": 1000.0,
        "partial_rotary_factor": 0.5,
        "mrope_section": [2, 1, 1],
        "mrope_interleaved": True,
    },
}

QWEN3_5_VISION = {
    "depth": 1,
    "hidden_size": 8,
    "intermediate_size": 8,
    "num_heads": 1,
    "out_hidden_size": 24,
    "patch_size": 2,
    "num_position_embeddings": 4,
}

# Shorter than the longer prompts and the longest completion.
WINDOW = 50

GEMMA3: dict[str, Any] = {
    "num_hidden_layers": 3,
    "layer_types": ["sliding_attention", "full_attention", "sliding_attention"],
    "head_dim": 8,
    "query_pre_attn_scalar": 12,
    "sliding_window": WINDOW,
    "pad_token_id": None,
    "rope_parameters": {
        "full_attention": {"rope_type": "linear", "factor": 8.0, "rope_theta": 5000.0},
        "sliding_attention": {"rope_type": "default", "rope_theta": 100.0},
    },
}

STORED_AS = {
    "llama": torch.float32,
    "qwen2": torch.float16,
    "qwen3": torch.bfloat16,
    "qwen3_5": torch.bfloat16,
    "mistral": torch.bfloat16,
    "gemma3": torch.bfloat16,
}


def untrained(family: str, stop: int, sizes: dict[str, Any]) -> Any:
    common = {**SIZES, "bos_token_id": None, "eos_token_id": stop}
    if family == "llama":
        extras = {"head_dim": 8, "attention_bias": True, "mlp_bias": True, "rope_parameters": LLAMA3_ROPE}
        return transformers.LlamaForCausalLM(transformers.LlamaConfig(**common | extras | sizes))
    if family == "mistral":
        return transformers.MistralForCausalLM(transformers.MistralConfig(**common | sizes, sliding_window=WINDOW))
    if family == "gemma3":
        return transformers.Gemma3ForCausalLM(transformers.Gemma3TextConfig(**common | GEMMA3 | sizes))
    if family == "qwen2":
        return transformers.Qwen2ForCausalLM(transformers.Qwen2Config(**common | sizes))
    if family == "qwen3":
        extras = {"head_dim": 8, "tie_word_embeddings": True}
        return transformers.Qwen3ForCausalLM(transformers.Qwen3Config(**common | extras | sizes))
    text = {**QWEN3_5_TEXT, "eos_token_id": stop, **sizes}
    config = transformers.Qwen3_5Config(text_config=text, vision_config=QWEN3_5_VISION, tie_word_embeddings=True)
    return transformers.Qwen3_5ForConditionalGeneration(config)


def randomise(model: torch.nn.Module, spread: float) -> None:
    """Moves every weight far enough from its neutral start that a mistake in its use shows."""
    for name, weight in model.named_parameters():
        if name.endswith("A_log"):
            weight.data = torch.linspace(-4, 2.5, len(weight))  # From heads that remember to heads that forget.
        elif "norm" in name:
            weight.data += 0.2 * torch.randn_like(weight)
        else:
            weight.data = spread * torch.randn_like(weight)


def write_tiny_model(family: str, corpus: list[str], folder: Path, wide: bool) -> None:
    tokenizer = tiny_tokenizer(family, corpus)
    stop = tokenizer.convert_tokens_to_ids("</s>" if family in SENTENCE_PIECE else "<|endoftext|>")
    model = untrained(family, stop, WIDE if wide else {})
    randomise(model, 0.06 if wide else 0.2)
    model.to(STORED_AS[family]).save_pretrained(folder, max_shard_size="20KB" if family == "qwen3" else "1GB")
    tokenizer.save_pretrained(folder, save_jinja_files=family != "qwen2")
    compact = json.dumps(json.loads((folder / "tokenizer.json").read_text()), ensure_ascii=False)
    (folder / "tokenizer.json").write_text(compact)
    if family == "qwen3_5":
        # The published models have a head that predicts several tokens, which Transformers does not write.
        tensors = {**load_file(folder / "model.safetensors"), "mtp.norm.weight": torch.ones(24)}
        save_file(tensors, folder / "model.safetensors", metadata={"format": "pt"})
