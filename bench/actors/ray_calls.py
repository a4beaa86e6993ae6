"""Times calls to a Ray actor on loopback. Reads the sizes as JSON, and prints the timings as JSON."""

import json
import os
import sys
import tempfile
import time
from typing import Any

# Ray reads this when it is imported, and then listens on loopback alone.
os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"

import ray
from ray._private.node import Node


class Counter:
    def __init__(self) -> None:
        self.total = 0

    def add(self, amount: int) -> int:
        self.total += amount
        return self.total


def skip_dashboard(*_args: object, **_options: object) -> None:
    """Ray's dashboard process asks cloud metadata servers where it runs, even with usage reporting off."""


def pipelined_ms(counter: Any, calls: int) -> float:
    start = time.perf_counter()
    ray.get([counter.add.remote(1) for _ in range(calls)])
    return 1000 * (time.perf_counter() - start)


def single_ms(counter: Any) -> float:
    start = time.perf_counter()
    ray.get(counter.add.remote(1))
    return 1000 * (time.perf_counter() - start)


def main() -> None:
    sizes = json.load(sys.stdin)
    setattr(Node, "start_api_server", skip_dashboard)  # noqa: B010
    with tempfile.TemporaryDirectory(prefix="ray") as folder:
        ray.init(
            address="local",
            include_dashboard=False,
            object_store_memory=100_000_000,
            _temp_dir=folder,
        )
        try:
            counter = ray.remote(Counter).remote()
            pipelined = [pipelined_ms(counter, sizes["calls"]) for _ in range(1 + sizes["rounds"])]
            single = [single_ms(counter) for _ in range(sizes["singles"])]
        finally:
            ray.shutdown()
    print(json.dumps({"pipelinedMs": pipelined[1:], "singleMs": single}))


if __name__ == "__main__":
    main()
