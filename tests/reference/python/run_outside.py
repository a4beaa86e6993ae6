"""Runs a script once for each list of arguments on standard input, without the packages that it imports in vain."""

import json
import runpy
import sys
from unittest.mock import MagicMock

# For rerankers that need a GPU or an account, and for RecBole's curves.
for name in ["vllm", "vllm.outputs", "tiktoken", "openai", "torch.utils.tensorboard"]:
    sys.modules[name] = MagicMock(__spec__=MagicMock())
# The installed one is for a later transformers.
sys.modules["kernels"] = None

script = sys.argv[1]
for arguments in json.load(sys.stdin):
    sys.argv = [script, *arguments]
    runpy.run_path(script, run_name="__main__")
