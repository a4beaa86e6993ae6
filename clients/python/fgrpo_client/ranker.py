import json
from collections.abc import Iterable, Mapping
from functools import cached_property

import grpc

from fgrpo_client.connection import Connection
from fgrpo_client.proto.ranker_pb2 import Candidate, Ranked, RankRequest
from fgrpo_client.proto.ranker_pb2_grpc import RankerStub


class _EmptyPoolError(grpc.RpcError):
    """Reads like the server's own refusals. In a message, an empty pool would look like none at all."""

    def code(self) -> grpc.StatusCode:
        return grpc.StatusCode.INVALID_ARGUMENT

    def details(self) -> str:
        return str(self)


class Ranker(Connection):
    """A model behind `fgrpo serve`, at its gRPC address. The server batches calls from several threads."""

    def rank(
        self,
        candidates: Iterable[str | int | Candidate] | None = None,
        *,
        history: Iterable[str | int] = (),
        query: str = "",
        exclude: Iterable[str | int] = (),
        fields: Mapping[str, object] | None = None,
        top_k: int | None = None,
        timeout: float | None = None,
    ) -> Ranked:
        """Picks a slate from `candidates` and ranks it, for a history (oldest first) or for a query.

        With `top_k`, the ranking has exactly that many, or the whole pool if that is smaller, completed in
        the model's order of preference. Without `candidates`, a model that has a catalogue retrieves from all
        of it, less the history and `exclude`. `fields` are for a model that was trained with `model.fields`.
        """
        if any(isinstance(items, str) for items in (candidates, history, exclude)):
            raise TypeError("candidates, history and exclude are lists of items, not one string.")
        pool = [each if isinstance(each, Candidate) else Candidate(id=str(each)) for each in candidates or ()]
        if candidates is not None and not pool:
            raise _EmptyPoolError("candidates is empty. Leave it out to rank from the whole catalogue.")
        request = RankRequest(
            history=map(str, history),
            query=query,
            candidates=pool,
            top_k=top_k,
            exclude=map(str, exclude),
            fields_json=json.dumps(fields) if fields else "",
        )
        return self._stub.Rank(request, timeout=timeout, metadata=self._metadata)

    @cached_property
    def _stub(self) -> RankerStub:
        return RankerStub(self._channel)
