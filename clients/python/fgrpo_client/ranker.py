from collections.abc import Iterable
from functools import cached_property

from fgrpo_client.connection import Connection
from fgrpo_client.proto.ranker_pb2 import Candidate, Ranked, RankRequest
from fgrpo_client.proto.ranker_pb2_grpc import RankerStub


class Ranker(Connection):
    """A model behind `fgrpo serve`, at its gRPC address. The server batches calls from several threads."""

    def rank(
        self,
        candidates: Iterable[str | int | Candidate],
        *,
        history: Iterable[str | int] = (),
        query: str = "",
        top_k: int | None = None,
        timeout: float | None = None,
    ) -> Ranked:
        """Picks a slate from `candidates` and ranks it, for a history (oldest first) or for a query.

        With `top_k`, the ranking has exactly that many, or the whole pool if that is smaller, completed in
        the model's order of preference.
        """
        if isinstance(candidates, str) or isinstance(history, str):
            raise TypeError("candidates and history are lists of items, not one string.")
        pool = [each if isinstance(each, Candidate) else Candidate(id=str(each)) for each in candidates]
        request = RankRequest(history=map(str, history), query=query, candidates=pool, top_k=top_k)
        return self._stub.Rank(request, timeout=timeout, metadata=self._metadata)

    @cached_property
    def _stub(self) -> RankerStub:
        return RankerStub(self._channel)
