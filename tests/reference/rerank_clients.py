"""Prints the best document of each pool, as Haystack's and litellm's rerank clients get it from the given server."""

import json
import sys

import litellm
from haystack import Document
from haystack.utils import Secret
from haystack_integrations.components.rankers.jina import JinaRanker

OTHERS = ["town", "flood", "lines"]
POOLS = [[*OTHERS[:place], "river", *OTHERS[place:]] for place in range(4)]


def main(url: str, token: str) -> None:
    ranker = JinaRanker(model="fgrpo", api_key=Secret.from_token(token), base_url=f"{url}/v1/rerank", top_k=1)
    haystack = [ranker.run("river", [Document(content=text) for text in pool])["documents"] for pool in POOLS]
    replies = [
        litellm.rerank(model="hosted_vllm/fgrpo", api_base=url, api_key=token, query="river", documents=pool, top_n=1)
        for pool in POOLS
    ]
    answers = {
        "haystack": [[document.content for document in documents] for documents in haystack],
        "litellm": [[result["index"] for result in reply.results] for reply in replies],
    }
    print(json.dumps(answers))


if __name__ == "__main__":
    main(*sys.argv[1:])
