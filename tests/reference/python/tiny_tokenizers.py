"""Tiny tokenizers and chat templates, each with the traits of one family's real ones."""

import json

from tokenizers import AddedToken, Regex, Tokenizer, decoders, models, normalizers, pre_tokenizers, trainers
from transformers import PreTrainedTokenizerFast
from transformers.models.qwen2.tokenization_qwen2 import PRETOKENIZE_REGEX as QWEN_WORDS
from transformers.models.qwen3_5.tokenization_qwen3_5 import PRETOKENIZE_REGEX as QWEN3_5_WORDS

LEARNED_TOKENS = 500
SENTENCE_PIECE = ["llama", "mistral", "gemma3"]

TURNS = (
    "{% for turn in messages %}{{ '<|im_start|>' + turn.role + '\\n' + turn.content + '<|im_end|>\\n' }}{% endfor %}"
)
ASSISTANT = "{{ '<|im_start|>assistant\\n' }}"
NO_THOUGHT = "{% if enable_thinking is false %}{{ '<think>\\n\\n</think>\\n\\n' }}"


def when_generating(opening: str) -> str:
    return "{% if add_generation_prompt %}" + opening + "{% endif %}"


TEMPLATES = {
    "qwen2": "{% if messages[0].role != 'system' %}{{ '<|im_start|>system\\nBe brief.<|im_end|>\\n' }}{% endif %}"
    + TURNS
    + when_generating(ASSISTANT),
    "qwen3": TURNS + when_generating(ASSISTANT + NO_THOUGHT + "{% endif %}"),
    "qwen3_5": TURNS + when_generating(ASSISTANT + NO_THOUGHT + "{% else %}{{ '<think>\\n' }}{% endif %}"),
    "llama": "{{ bos_token + 'Date: ' + (date_string if date_string is defined else strftime_now('%d %b %Y')) }}"
    "{% for turn in messages %}{{ '<|role|>' + turn.role + '\\n\\n' + turn.content | trim + '<|eot|>' }}{% endfor %}"
    + when_generating("{{ '<|role|>assistant\\n\\n' }}"),
    "mistral": "{{ bos_token }}{% for turn in messages %}"
    "{% if turn.role == 'system' %}{{ raise_exception('No system role') }}"
    "{% elif turn.role == 'user' %}{{ '[INST] ' + turn.content + ' [/INST]' }}"
    "{% else %}{{ turn.content + eos_token }}{% endif %}{% endfor %}",
    "gemma3": "{{ bos_token }}{% for turn in messages %}"
    "{{ '<|role|>' + turn.role + '\\n' + turn.content | trim + '<|eot|>\\n' }}{% endfor %}"
    + when_generating("{{ '<|role|>model\\n' }}"),
}


def byte_level(corpus: list[str], words: str) -> Tokenizer:
    tokenizer = Tokenizer(models.BPE())
    tokenizer.normalizer = normalizers.NFC()
    tokenizer.pre_tokenizer = pre_tokenizers.Sequence(
        [
            pre_tokenizers.Split(Regex(words), behavior="isolated"),
            pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False),
        ]
    )
    tokenizer.decoder = decoders.ByteLevel()
    alphabet = pre_tokenizers.ByteLevel.alphabet()
    trainer = trainers.BpeTrainer(vocab_size=LEARNED_TOKENS, initial_alphabet=alphabet, show_progress=False)
    tokenizer.train_from_iterator(corpus, trainer)
    tokenizer.add_special_tokens(["<|endoftext|>", "<|im_start|>", "<|im_end|>"])
    tokenizer.add_tokens([AddedToken(tag, normalized=False) for tag in ["<think>", "</think>", "<tool_call>"]])
    return tokenizer


def sentence_piece(corpus: list[str]) -> Tokenizer:
    """As Llama 2 has it: a space before the text, and a token a byte for characters that it does not know."""
    learner = Tokenizer(models.BPE())
    learner.pre_tokenizer = pre_tokenizers.Metaspace()
    trainer = trainers.BpeTrainer(vocab_size=LEARNED_TOKENS - 256, show_progress=False)
    learner.train_from_iterator([line for text in corpus for line in text.split("\n")], trainer)
    learned = json.loads(learner.to_str())["model"]
    tokens = [*(f"<0x{byte:02X}>" for byte in range(256)), *learned["vocab"]]
    vocabulary = {token: index for index, token in enumerate(tokens)}
    merges = [(left, right) for left, right in learned["merges"]]
    tokenizer = Tokenizer(models.BPE(vocabulary, merges, byte_fallback=True))
    tokenizer.pre_tokenizer = pre_tokenizers.Metaspace(prepend_scheme="always", split=False)
    tokenizer.decoder = decoders.Sequence([decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse()])
    tokenizer.add_special_tokens(["<s>", "</s>", "<|role|>", "<|eot|>"])
    return tokenizer


def tiny_tokenizer(family: str, corpus: list[str]) -> PreTrainedTokenizerFast:
    if family in SENTENCE_PIECE:
        tokenizer = sentence_piece(corpus)
        special = {"bos_token": "<s>", "eos_token": "</s>"}
    else:
        tokenizer = byte_level(corpus, QWEN3_5_WORDS if family == "qwen3_5" else QWEN_WORDS)
        special = {"eos_token": "<|im_end|>", "pad_token": "<|endoftext|>"}
    return PreTrainedTokenizerFast(tokenizer_object=tokenizer, chat_template=TEMPLATES[family], **special)
