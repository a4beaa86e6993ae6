"""Ranks the test pools that `fgrpo pools` wrote, with one of rank_llm's T5 rerankers.

python rank_llm_rank.py POOLS monot5 castorini/monot5-3b-msmarco-10k monot5.jsonl
"""

import argparse
from pathlib import Path

import torch
from rank_llm.data import DataWriter, read_requests_from_file
from rank_llm.rerank import Reranker
from rank_llm.rerank.listwise.rank_fid import RankFiDDistill
from rank_llm.rerank.pairwise import DuoT5
from rank_llm.rerank.pointwise import MonoT5

RERANKERS = {"monot5": MonoT5, "duot5": DuoT5, "lit5": RankFiDDistill}

parser = argparse.ArgumentParser()
parser.add_argument("pools", type=Path)
parser.add_argument("reranker", choices=RERANKERS)
parser.add_argument("weights", help="a hub id or a folder")
parser.add_argument("out", type=Path)
args = parser.parse_args()

device = "cuda" if torch.cuda.is_available() else "cpu"
options = {"precision": "float32"} if args.reranker == "lit5" and device == "cpu" else {}
reranker = Reranker(RERANKERS[args.reranker](args.weights, device=device, **options))
requests = read_requests_from_file(str(args.pools / "test.requests.jsonl"))
# A listwise batch must have pools of one size, so each is ranked alone.
results = [reranker.rerank(request, rank_end=len(request.candidates)) for request in requests]
DataWriter(results).write_in_jsonl_format(str(args.out))
