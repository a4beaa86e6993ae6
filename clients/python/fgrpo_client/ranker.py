import json
from collections.abc import Iterable, Mapping
from functools import cached_property

from fgrpo_client.connection import Connection
from fgrpo_client.proto.ranker_pb2 import Candidate, Ranked, RankRequest
from fgrpo_client.proto.ranker_pb2_grpc import RankerStub


class Ranker(Connection):
    """A model behind `fgrpo serve`, at its gRPC address. The server batches calls from several threads."""

    def rank(
        self,
        candidates: Iterable[str | int | Candidate] | None = None,
        *,
        history: Iterable[str | int] = (),
        user: str | int = "",
        query: str = "",
        exclude: Iterable[str | int] = (),
        where: Mapping[str, object] | None = None,
        limits: Mapping[str, Mapping[str, float]] | None = None,
        fields: Mapping[str, object] | None = None,
        top_k: int | None = None,
        timeout: float | None = None,
    ) -> Ranked:
        """Picks a slate from `candidates` and ranks it, for a history (oldest first) or for a query.

        With `top_k`, the ranking has exactly that many, or the whole pool if that is smaller, completed in
        the model's order of preference. Without `candidates`, a model that has a catalogue retrieves from all
        of it. `user` is for a server that has the log. `where` keeps the items whose fields match, as in
        `{"in_stock": True}`, and `limits` replace the model's, as in `{"each": {"category": 2}}`. `fields` are
        for a model that was trained with `model.fields`.
        """
        if any(isinstance(items, str) for items in (candidates, history, exclude)):
            raise TypeError("candidates, history and exclude are lists of items, not one string.")
        pool = [each if isinstance(each, Candidate) else Candidate(id=str(each)) for each in candidates or ()]
        others = {"where": where, "limits": limits, **(fields or {})}
        request = RankRequest(
            history=map(str, history),
            user=str(user),
            query=query,
            candidates=pool,
            catalogue=candidates is None,
            top_k=top_k,
            exclude=map(str, exclude),
            fields_json=json.dumps({key: value for key, value in others.items() if value is not None}),
        )
        return self._stub.Rank(request, timeout=timeout, metadata=self._metadata)

    @cached_property
    def _stub(self) -> RankerStub:
        return RankerStub(self._channel)
