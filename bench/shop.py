"""The other side of shop.ts: `implicit`'s ALS, and EASE, on a prepared folder."""

import itertools
import json
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from implicit.cpu.als import AlternatingLeastSquares
from scipy.sparse import csr_matrix

TOP = 10
TIMED_USERS = 10_000
BATCH = 500


def records(path: Path) -> Iterator[dict[str, Any]]:
    with path.open(encoding="utf-8") as lines:
        yield from map(json.loads, lines)


def counts_of(histories: list[list[str]], columns: dict[str, int]) -> csr_matrix:
    users = np.repeat(np.arange(len(histories)), [len(history) for history in histories])
    items = np.fromiter((columns[item] for history in histories for item in history), np.int32)
    ones = np.ones(len(items), np.float32)
    return csr_matrix((ones, (users, items)), shape=(len(histories), len(columns)))


def rank(log: csr_matrix, asked: csr_matrix) -> Iterator[tuple[str, str, np.ndarray]]:
    """For each method and setting, the best items that each row of `asked` lacks."""
    for factors, penalty, alpha in itertools.product([32, 64, 128], [3, 30], [2, 8]):
        model = AlternatingLeastSquares(factors, penalty, alpha, random_state=0)
        model.fit(log.log1p(), show_progress=False)
        users = np.arange(asked.shape[0])
        best, _ = model.recommend(users, asked.log1p(), N=TOP, recalculate_user=True)
        yield "als", f"factors {factors}, regularization {penalty}, alpha {alpha}", best
    bought, own = log.sign(), asked.sign()
    gram = (bought.T @ bought).toarray()
    for penalty in [30, 100, 300, 1000]:
        inverse = np.linalg.inv(gram + penalty * np.eye(len(gram), dtype=np.float32))
        scores = own @ (-inverse / np.diag(inverse))
        scores[own.nonzero()] = -np.inf
        yield "ease", f"penalty {penalty}", np.argsort(-scores, axis=1)[:, :TOP]


def speed(log: csr_matrix) -> dict[str, float]:
    """One iteration is enough, since the time to recommend does not depend on the factors' values."""
    model = AlternatingLeastSquares(64, iterations=1, random_state=0)
    model.fit(log, show_progress=False)
    count = min(TIMED_USERS, log.shape[0])
    wall, cpu = time.perf_counter(), time.process_time()
    for users in np.array_split(np.arange(count), -(-count // BATCH)):
        model.recommend(users, log[users], N=TOP)
    return {
        "usersPerSecond": count / (time.perf_counter() - wall),
        "usersPerCpuSecond": count / (time.process_time() - cpu),
    }


def main(data: Path, examples: list[Path]) -> None:
    """Without files of examples, prints the speed. With them, prints a line of rankings for each setting."""
    ids = [item["id"] for item in records(data / "items.jsonl")]
    columns = {item: column for column, item in enumerate(ids)}
    log = counts_of([user["items"] for user in records(data / "sequences.jsonl")], columns)
    if not examples:
        print(json.dumps(speed(log)))
        return
    asked = [example for path in examples for example in records(path)]
    for method, setting, best in rank(log, counts_of([example["exclude"] for example in asked], columns)):
        rankings = {example["id"]: [ids[at] for at in row] for example, row in zip(asked, best, strict=True)}
        print(json.dumps({"method": method, "setting": setting, "rankings": rankings}))


if __name__ == "__main__":
    main(Path(sys.argv[1]), [Path(path) for path in sys.argv[2:]])
