"""Serves a reward module to python.ts: a JSON line in for each call, and one out. It needs no package."""

from __future__ import annotations

import asyncio
import importlib.util
import inspect
import json
import math
import os
import sys
import threading
import traceback
from collections.abc import Awaitable, Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import ModuleType

MARK = "\x1e"
# Each argument's name in Python, and in a request.
ARGUMENTS = {"example": "example", "text": "text", "slate": "slate", "rank": "rank", "built_in": "builtIn"}


class Channel:
    """Takes the standard input and output for itself, so that the module's prints go to the standard error."""

    def __init__(self) -> None:
        sys.stdout.flush()
        self.requests = os.fdopen(os.dup(0), encoding="utf-8")
        self.replies = os.fdopen(os.dup(1), "w", encoding="utf-8")
        self.lock = threading.Lock()
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)
        sys.stderr.reconfigure(encoding="utf-8", errors="backslashreplace", line_buffering=True, write_through=False)
        sys.stdout = sys.stderr

    def answer(self, call: int, work: Callable[[], object]) -> None:
        try:
            line = json.dumps({"id": call, "reply": work()}, allow_nan=False)
        except BaseException as error:  # sys.exit() in a reward is a failure like any other
            line = json.dumps({"id": call, "error": describe_error(error)}, default=str)
        sys.stderr.flush()
        with self.lock:
            self.replies.write(f"{MARK}{line}\n")
            self.replies.flush()


class Reward:
    """Plain functions run in the calling thread, and coroutines on one event loop."""

    def __init__(self) -> None:
        self.loop = asyncio.new_event_loop()
        asyncio.set_event_loop(self.loop)

    def load(self, path: Path) -> None:
        module = import_file(path)
        self.functions = {phase: getattr(module, phase) for phase in ("slate", "rank") if hasattr(module, phase)}
        self.advantages = getattr(module, "advantages", None)
        defined = [*self.functions.values(), *filter(None, [self.advantages])]
        if not defined or not all(map(callable, defined)):
            raise TypeError('It must define a function named "slate", "rank" or "advantages".')
        self.takes = {phase: arguments_of(function) for phase, function in self.functions.items()}
        self.heuristics = list(getattr(module, "heuristics", []))
        threading.Thread(target=self.loop.run_forever, daemon=True).start()

    def respond(self, request: dict) -> object:
        kind = request["kind"]
        if kind == "describe":
            takes = {phase: [ARGUMENTS[name] for name in names] for phase, names in self.takes.items()}
            return {"takes": takes, "heuristics": len(self.heuristics), "hasAdvantages": bool(self.advantages)}
        if kind == "advantages":
            return [numbers(one) for one in self.result(self.advantages(request["rewards"]))]
        if kind == "heuristic":
            return self.result(self.heuristics[request["index"]](request["pool"], request["example"]))
        arguments = {name: request["input"][ARGUMENTS[name]] for name in self.takes[kind]}
        return numbers(self.result(self.functions[kind](**arguments)))

    def result(self, value: object) -> object:
        async def wait(awaitable: Awaitable[object]) -> object:
            return await awaitable

        if not inspect.isawaitable(value):
            return value
        return asyncio.run_coroutine_threadsafe(wait(value), self.loop).result()


def import_file(path: Path) -> ModuleType:
    sys.path[0] = str(path.parent)
    spec = importlib.util.spec_from_file_location(path.stem, path)
    module = importlib.util.module_from_spec(spec)
    sys.modules.setdefault(path.stem, module)
    spec.loader.exec_module(module)
    return module


def arguments_of(function: Callable[..., object]) -> list[str]:
    """The arguments that it names. `**kwargs` takes the others too, and `**_` does not."""
    signature = inspect.signature(function)
    takes_all = any(one.kind is one.VAR_KEYWORD and one.name != "_" for one in signature.parameters.values())
    names = [name for name in ARGUMENTS if takes_all or name in signature.parameters]
    try:
        signature.bind(**dict.fromkeys(names))
    except TypeError as error:
        raise TypeError(f"{error}. A reward's arguments are {', '.join(ARGUMENTS)}.") from None
    return names


def numbers(value: object) -> object:
    return {str(name): number(one) for name, one in value.items()} if isinstance(value, Mapping) else number(value)


def number(value: object) -> float | str:
    """NumPy's and PyTorch's scalars become floats. What JSON has no number for goes as text, to be refused."""
    return float(value) if hasattr(value, "__float__") and math.isfinite(value) else repr(value)


def describe_error(error: BaseException) -> dict[str, object]:
    """With the status and `Retry-After` that urllib, requests, httpx, aiohttp and openai put on their errors."""
    frames = error.__traceback__
    while frames and frames.tb_frame.f_code.co_filename == __file__:
        frames = frames.tb_next

    def find(*names: str) -> object:
        values = (getattr(one, name, None) for one in (error, getattr(error, "response", None)) for name in names)
        return next((value for value in values if value is not None), None)

    headers = find("headers")
    return {
        "message": f"{type(error).__name__}: {error}",
        "stack": "".join(traceback.format_exception(type(error), error, frames)).rstrip(),
        "status": find("status_code", "status"),
        "headers": dict(headers.items()) if hasattr(headers, "items") else {},
    }


def main() -> None:
    channel, reward = Channel(), Reward()
    channel.answer(0, lambda: reward.load(Path(sys.argv[1])))
    threads = ThreadPoolExecutor(int(sys.argv[2]))
    for line in channel.requests:
        request = json.loads(line)
        threads.submit(channel.answer, request["id"], lambda request=request: reward.respond(request))


if __name__ == "__main__":
    main()
