"""Uses our Python client and Cohere's as their users would, and prints what they got as JSON."""

import json
import sys
from collections.abc import Callable
from itertools import islice
from pathlib import Path

import cohere
import grpc
from fgrpo_client import Candidate, Coordinator, Ranker

OTHERS = ["town", "flood", "lines"]
POOLS = [[*OTHERS[:place], "river", *OTHERS[place:]] for place in range(4)]


def failure_of(call: Callable[[], object]) -> str | None:
    try:
        call()
    except grpc.RpcError as error:
        return error.code().name
    except cohere.UnauthorizedError as error:
        return type(error).__name__
    return None


def control(folder: str) -> object:
    address = json.loads(Path(folder, "cluster.json").read_text())["address"]
    with Coordinator.from_run(folder) as run, Coordinator(address) as stranger:
        return {
            "pid": stranger.status().pid,
            "watched": [status.pid for status in islice(run.watch(0.1), 2)],
            "roles": sorted(actor.role for actor in run.scale(2).actors),
            "withoutToken": failure_of(lambda: stranger.scale(3)),
        }


def recommend(address: str, request: str) -> object:
    with Ranker(address) as ranker:
        return {
            "ranking": list(ranker.rank(**json.loads(request)).ranking),
            "full": list(ranker.rank(**json.loads(request), top_k=3).ranking),
            "topZero": failure_of(lambda: ranker.rank(**json.loads(request), top_k=0)),
            "emptyPool": failure_of(lambda: ranker.rank([])),
        }


def shop(address: str) -> object:
    with Ranker(address) as ranker:
        cheap = ranker.rank(where={"price": 1, "aisle": ["tea", "ink"]}, top_k=9)
        return {
            "cheap": sorted(cheap.ranking),
            "varied": sorted(item[:3] for item in ranker.rank(limits={"each": {"aisle": 1}}, top_k=9).ranking),
            "emptyPool": failure_of(lambda: ranker.rank([])),
        }


def evidence(address: str, token: str, ca: str) -> object:
    pools = [[Candidate(id=f"P{n}", text=text) for n, text in enumerate(pool, 1)] for pool in POOLS]
    with Ranker(address, token=token, ca=ca) as ranker:
        return [list(ranker.rank(pool, query="river").ranking) for pool in pools]


def rerank(url: str, token: str) -> object:
    v1, v2 = cohere.Client(token, base_url=url), cohere.ClientV2(token, base_url=url)
    stranger = cohere.Client("wrong", base_url=url)
    full = [v1.rerank(query="river", documents=pool, return_documents=True).results for pool in POOLS]
    tops = [v2.rerank(model="fgrpo", query="river", documents=pool, top_n=1).results for pool in POOLS]
    return {
        "v1": [
            {
                "index": best.index,
                "score": best.relevance_score,
                "text": best.document and best.document.text,
                "results": 1 + len(rest),
            }
            for best, *rest in full
        ],
        "v2": [[result.index for result in results] for results in tops],
        "wrongKey": failure_of(lambda: stranger.rerank(query="river", documents=OTHERS)),
    }


USES: dict[str, Callable[..., object]] = {
    "control": control,
    "recommend": recommend,
    "shop": shop,
    "evidence": evidence,
    "cohere": rerank,
}

if __name__ == "__main__":
    print(json.dumps(USES[sys.argv[1]](*sys.argv[2:])))
