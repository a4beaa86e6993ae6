import json
from collections.abc import Generator
from functools import cached_property
from pathlib import Path
from typing import Self

from fgrpo_client.connection import Connection
from fgrpo_client.proto.coordinator_pb2 import GetStatusRequest, ScaleRequest, Status, WatchStatusRequest
from fgrpo_client.proto.coordinator_pb2_grpc import CoordinatorStub

# The newest format of cluster.json that this client reads.
_FORMAT = 1


class Coordinator(Connection):
    """A run that is under way."""

    @classmethod
    def from_run(cls, run: str | Path) -> Self:
        """Finds the address and the token in a run's folder, whose cluster.json appears once the run answers."""
        path = Path(run, "cluster.json")
        contact = json.loads(path.read_text(encoding="utf-8"))
        if contact["format"] > _FORMAT:
            raise ValueError(f"{path} is from a newer fgrpo. Upgrade fgrpo-client to read it.")
        if "final" in contact:
            raise ValueError(f"The run in {run} has finished. Its results are in report.json.")
        token = _read_token(contact.get("tokenFile"))
        return cls(contact["address"], token=token, tls="tls" in contact, ca=contact.get("tls", {}).get("ca"))

    def status(self, *, timeout: float | None = 15) -> Status:
        return self._stub.GetStatus(GetStatusRequest(), timeout=timeout, metadata=self._metadata)

    def watch(self, interval_seconds: float = 1) -> Generator[Status, None, None]:
        """The status now and at each interval, until the run ends."""
        request = WatchStatusRequest(interval_seconds=interval_seconds)
        stream = self._stub.WatchStatus(request, metadata=self._metadata)
        try:
            yield from stream
        finally:
            stream.cancel()

    def scale(self, actors: int, *, timeout: float | None = None) -> Status:
        """Sets the number of rollout actors on the coordinator's host, and returns when they are up."""
        return self._stub.Scale(ScaleRequest(actors=actors), timeout=timeout, metadata=self._metadata)

    @cached_property
    def _stub(self) -> CoordinatorStub:
        return CoordinatorStub(self._channel)


def _read_token(path: str | None) -> str | None:
    try:
        return None if path is None else Path(path).read_text(encoding="utf-8-sig")
    except PermissionError:
        # Another user may read the status on loopback, but not the token.
        return None
