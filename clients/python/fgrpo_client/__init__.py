"""Watch and scale an fgrpo run, and rank with a served model. A call that fails raises `grpc.RpcError`."""

from fgrpo_client.coordinator import Coordinator
from fgrpo_client.proto.coordinator_pb2 import ActorStatus, Status
from fgrpo_client.proto.ranker_pb2 import Candidate, Ranked
from fgrpo_client.ranker import Ranker

__all__ = ["ActorStatus", "Candidate", "Coordinator", "Ranked", "Ranker", "Status"]
