"""Prints ranx's metrics, as JSON, for the qrels file and the TREC run named on the command line."""

import json
import sys

from ranx import Qrels, Run, evaluate

NAMES = {"recall": "recall", "ndcg": "ndcg", "precision": "precision", "hit": "hit_rate"}


def main(qrels_path: str, run_path: str) -> None:
    wanted = {f"{ours}@{k}": f"{theirs}@{k}" for ours, theirs in NAMES.items() for k in (1, 3, 5)}
    qrels = Qrels.from_file(qrels_path, kind="trec")
    scores = evaluate(qrels, Run.from_file(run_path, kind="trec"), list(wanted.values()))
    print(json.dumps({ours: float(scores[theirs]) for ours, theirs in wanted.items()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
